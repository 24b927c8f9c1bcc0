import { expect, test } from "vitest";
import type { Device } from "../../../kernels/device.ts";
import type { Cells, Screening } from "../../../kernels/prefill-program.ts";
import { anyTarget } from "../../support/kernels/devices.ts";
import { directoryOf } from "../../support/kernels/directory.ts";
import { times } from "../../support/random.ts";

const SOUND = { pages: [1, 0], lengths: [8, 8], listedRows: 2, sequenceCount: 1, lists: [2], columns: 8, heads: 2 };

/** Sound calls of every operation, for a test to spoil one argument of. */
function calls(device: Device, changes: Partial<typeof SOUND> = {}) {
  const { pages, lengths, listedRows, sequenceCount, lists, columns, heads } = { ...SOUND, ...changes };
  const { program } = device;
  const view = (width: number, count = 2) => device.floats(2, count * width).splitHeads(count);
  const [pool, queries, one] = [device.pagePool("bfloat16", 2, 4, 8), view(8), view(1)];
  const sequence = { lists: lengths.map((length) => ({ pages, length })), windows: times(listedRows, () => 9) };
  const directory = { ...directoryOf(device, [sequence]), sequenceCount };
  const parts = lists.map((count) => ({ cache: { pool, first: 0, count }, columns: { start: 0, count: 8 }, queries }));
  const [keys, target] = [{ keys: parts, scale: 1 }, view(columns, heads)];
  const rule = { segment: 2, cosine: 0.5, forced: 2, first: 0, counted: true };
  const screening = { rowBlock: 2, keyBlock: 2, bits: 8, local: 2, cutoffs: one, enough: one };
  const ones = view(8);
  device.write(ones, new Float32Array(16).fill(1));
  const operations = {
    scoreCells: (cells: Partial<Cells> = {}) =>
      program.scoreCells(2, directory, keys, { size: 2, antidiagonal: false, block: 2, ...cells }, target),
    findAnchors: (spoilt: Partial<typeof rule> = {}) =>
      program.findAnchors(2, directory, keys, { ...rule, ...spoilt }, target),
    weighTiles: (runs = ones) => program.weighTiles(2, directory, keys, rule, runs, target),
    screenBlocks: (spoilt: Partial<Screening> = {}) =>
      program.screenBlocks(2, directory, keys, { ...screening, ...spoilt }, target),
  };
  return { ...operations, operations, view };
}

test.each<[string, Partial<typeof SOUND>, string?]>([
  ["a page lies outside the pool", { pages: [2, 0] }],
  ["the lists differ in length", { lengths: [8, 6] }],
  ["the rows do not begin on a block", { lengths: [1, 1] }],
  ["the rows do not begin on a block", { lengths: [7, 7] }, "findAnchors"],
  ["the sequence must have all the rows", { listedRows: 1 }],
  ["a prompt is one sequence", { sequenceCount: 0 }],
  ["a view has too few columns for the entries", { columns: 3 }],
  ["a cache head has no query head", { lists: [3] }],
  ["the lists of the first part do not divide", { lists: [1, 2] }],
  ["the output does not fit the queries", { heads: 1 }, "findAnchors"],
])("%s: %j", async (message, changes, unaffected) => {
  const device = anyTarget.open();
  for (const [name, call] of Object.entries(calls(device, changes).operations)) {
    if (name === unaffected) continue;
    call();
    await expect(device.run()).rejects.toThrow(`${name}: ${message}`);
  }
  for (const call of Object.values(calls(device).operations)) call();
  await expect(device.run()).resolves.toBeUndefined();
});

test.each<[string, (sound: ReturnType<typeof calls>) => unknown]>([
  ["scoreCells: a cell, block or segment must hold", (c) => c.scoreCells({ size: 0 })],
  ["scoreCells: a cell, block or segment must hold", (c) => c.scoreCells({ block: 2 ** 30 })],
  ["scoreCells: a block must be whole cells", (c) => c.scoreCells({ block: 3 })],
  ["findAnchors: a scan must begin on a segment", (c) => c.findAnchors({ first: 1 })],
  ["findAnchors: the cosine is not a number", (c) => c.findAnchors({ cosine: Number.NaN })],
  ["weighTiles: the runs need a head for each list", (c) => c.weighTiles(c.view(8, 1))],
  ["weighTiles: a view has too few columns", (c) => c.weighTiles(c.view(7))],
  ["screenBlocks: the bits must be from 2 to 8", (c) => c.screenBlocks({ bits: 1 })],
  ["screenBlocks: the bits must be from 2 to 8", (c) => c.screenBlocks({ bits: 9 })],
  ["screenBlocks: the local entries must cover", (c) => c.screenBlocks({ local: 1 })],
  ["screenBlocks: a view must have one value per head", (c) => c.screenBlocks({ cutoffs: c.view(2) })],
  ["screenBlocks: a view must have one value per head", (c) => c.screenBlocks({ enough: c.view(1, 1) })],
])("program %#: %s", async (message, record) => {
  const device = anyTarget.open();
  record(calls(device));
  await expect(device.run()).rejects.toThrow(message);
});
