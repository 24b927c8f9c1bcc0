import { describe, expect, test } from "vitest";
import type { Device } from "../../../kernels/device.ts";
import type { AnchorRule, Cells, Screening } from "../../../kernels/prefill-program.ts";
import { anyTarget, targets, vectorTargets } from "../../support/kernels/devices.ts";
import { Fenced } from "../../support/kernels/fenced.ts";
import { anchorRuns, blockMargins, blocksOf, cellScores, tileWeights } from "../../support/kernels/prefill-formulas.ts";
import { expectEstimates, PromptCase, type PromptShape, readByHead } from "../../support/kernels/prompt-case.ts";
import { Random, times } from "../../support/random.ts";

/** By head, row and column. */
type Estimates = number[][][];
type Blocks = Omit<Screening, "cutoffs" | "enough">;

function targetFor(device: Device, prompt: PromptCase, rowUnit: number, columnUnit = rowUnit): Fenced {
  const [rows, length] = [prompt.queriesOf(0).length, prompt.keysOf(0).length];
  return new Fenced(device, Math.ceil(rows / rowUnit), Math.ceil(length / columnUnit), prompt.heads);
}

async function scoreCells(device: Device, prompt: PromptCase, cells: Cells): Promise<Estimates> {
  const [{ rows, directory, keys }, target] = [prompt.place(device), targetFor(device, prompt, cells.size)];
  device.program.scoreCells(rows, directory, keys, cells, target.view);
  await device.run();
  return readByHead(target);
}

async function findAnchors(device: Device, prompt: PromptCase, rule: AnchorRule & { forced: number; first: number }) {
  const placed = prompt.place(device);
  const lists = placed.keys.keys[0].cache.count;
  const runs = Fenced.of(device, [times(lists * prompt.keysOf(0).length, () => -1)], lists);
  device.program.findAnchors(placed.rows, placed.directory, placed.keys, rule, runs.view);
  await device.run();
  return { ...placed, runs };
}

async function weighTiles(device: Device, prompt: PromptCase, rule: AnchorRule & { counted: boolean }) {
  const { rows, directory, keys, runs } = await findAnchors(device, prompt, { ...rule, forced: 2, first: 0 });
  const target = targetFor(device, prompt, rule.segment);
  device.program.weighTiles(rows, directory, keys, rule, runs.view, target.view);
  await device.run();
  return readByHead(target);
}

/** The cutoffs are by head. */
async function screenBlocks(
  device: Device,
  prompt: PromptCase,
  blocks: Blocks,
  cutoffs: number[][],
  enough?: number[],
) {
  const [{ rows, directory, keys }, { heads }] = [prompt.place(device), prompt];
  const byRow = times(rows, (row) => times(heads, (head) => cutoffs[head][row]));
  const views = {
    cutoffs: Fenced.of(device, byRow, heads).view,
    enough: Fenced.of(device, [enough ?? times(heads, () => Infinity)], heads).view,
  };
  const target = targetFor(device, prompt, blocks.rowBlock, blocks.keyBlock);
  device.program.screenBlocks(rows, directory, keys, { ...blocks, ...views }, target.view);
  await device.run();
  return readByHead(target);
}

/** Only AMX rounds floats outside the exact mode, and avx512bf16 has no code of its own. */
const MODES = targets
  .filter(({ name }) => /^(?!avx512bf16|portable x2|avx2 x2)/.test(name))
  .flatMap((target) => (target.name === "amx x1" ? [true, false] : [false]).map((exact) => ({ ...target, exact })));

/** The two thread counts of a form must give the same bits, and so must one head of a prompt that ends `unit` rows in. */
async function expectOnEveryForm(
  prompt: PromptCase,
  unit: number,
  run: (device: Device, prompt: PromptCase) => Promise<Estimates>,
  expected: Estimates,
  tolerance: number,
  roundedTolerance = tolerance,
): Promise<void> {
  const bitsByForm = new Map<string, Estimates>();
  for (const { name, open, exact } of MODES) {
    const [device, form] = [open({ exact }), `${name.split(" ")[0]} ${exact}`];
    const actual = await run(device, prompt);
    expectEstimates(actual, expected, name.startsWith("amx") && !exact ? roundedTolerance : tolerance, name);
    const earlier = bitsByForm.get(form);
    bitsByForm.set(form, actual);
    if (earlier) {
      expectEstimates(actual, earlier, 0, `${name} against one thread`);
    } else {
      const alone = await run(device, prompt.lastHeadBefore(Math.max(prompt.queriesOf(0).length - unit, 0)));
      const same = alone[0].map(({ length }, row) => actual[prompt.heads - 1][row].slice(0, length));
      expectEstimates(alone, [same], 0, `${name} against a shorter chunk of one head`);
    }
  }
}

const ONE_PART = [[2, 0, 64, 16]];
const ODD_PART = [[1, 3, 5, 1]];
const TWO_PARTS = [
  [2, 1, 37, 5],
  [1, 33, 34, 16],
];

test.each<PromptShape & Cells>([
  { poolType: "bfloat16", rows: 72, length: 136, heads: 4, parts: ONE_PART, size: 8, antidiagonal: true, block: 32 },
  { poolType: "int8", rows: 23, length: 59, heads: 4, parts: TWO_PARTS, size: 6, antidiagonal: false, block: 12 },
  { poolType: "float32", rows: 3, length: 3, heads: 2, parts: TWO_PARTS, size: 4, antidiagonal: true, block: 4 },
  { poolType: "bfloat16", rows: 159, length: 167, heads: 5, parts: ODD_PART, size: 2, antidiagonal: true, block: 4 },
])("scoreCells: %j", async (shape) => {
  const prompt = PromptCase.random(shape);
  const expected = times(shape.heads, (head) =>
    cellScores(prompt.queriesOf(head), prompt.keysOf(head), prompt.scale, shape),
  );
  await expectOnEveryForm(prompt, shape.block, (device, some) => scoreCells(device, some, shape), expected, 3e-5, 0.05);
});

test.each<PromptShape & AnchorRule & { forced: number; first: number }>([
  {
    poolType: "bfloat16",
    rows: 1,
    length: 150,
    heads: 2,
    parts: ONE_PART,
    segment: 8,
    cosine: 0.7,
    forced: 2,
    first: 0,
  },
  { poolType: "int8", rows: 3, length: 61, heads: 2, parts: TWO_PARTS, segment: 7, cosine: 0.6, forced: 17, first: 14 },
  {
    poolType: "float32",
    rows: 1,
    length: 40,
    heads: 1,
    parts: ODD_PART,
    segment: 512,
    cosine: 0.5,
    forced: 0,
    first: 0,
  },
  { poolType: "float32", rows: 1, length: 4, heads: 1, parts: ODD_PART, segment: 4, cosine: 0.5, forced: 0, first: 8 },
])("findAnchors: %j", async (shape) => {
  const { segment, cosine, forced, first } = shape;
  const prompt = PromptCase.random(shape);
  const expected = times(shape.heads, (head) => [
    anchorRuns(prompt.keysOf(head), segment, cosine, forced).map((run, entry) => (entry < first ? -1 : run)),
  ]);
  for (const { name, open } of vectorTargets)
    expectEstimates(readByHead((await findAnchors(open(), prompt, shape)).runs), expected, 0, name);
});

test.each<PromptShape & AnchorRule & { counted: boolean }>([
  { poolType: "bfloat16", rows: 40, length: 168, heads: 4, parts: ONE_PART, segment: 16, cosine: 0.7, counted: false },
  { poolType: "int8", rows: 17, length: 38, heads: 4, parts: TWO_PARTS, segment: 7, cosine: 0.6, counted: true },
  // Every row is an anchor, and a task has more of them than it takes at once.
  { poolType: "float32", rows: 70, length: 70, heads: 18, parts: ODD_PART, segment: 32, cosine: 2, counted: true },
])("weighTiles: %j", async (shape) => {
  const prompt = PromptCase.random(shape);
  const expected = times(shape.heads, (head) => {
    const keys = prompt.keysOf(head);
    return tileWeights(
      prompt.queriesOf(head),
      keys,
      prompt.scale,
      shape,
      anchorRuns(keys, shape.segment, shape.cosine, 2),
    );
  });
  await expectOnEveryForm(
    prompt,
    shape.segment,
    (device, some) => weighTiles(device, some, shape),
    expected,
    3e-6,
    2e-3,
  );
});

describe.each<PromptShape & Blocks>([
  {
    poolType: "bfloat16",
    rows: 81,
    length: 337,
    heads: 2,
    parts: ONE_PART,
    rowBlock: 64,
    keyBlock: 32,
    bits: 8,
    local: 96,
  },
  { poolType: "int8", rows: 25, length: 65, heads: 4, parts: TWO_PARTS, rowBlock: 10, keyBlock: 5, bits: 4, local: 15 },
  {
    poolType: "float32",
    rows: 75,
    length: 215,
    heads: 2,
    parts: ODD_PART,
    rowBlock: 70,
    keyBlock: 35,
    bits: 2,
    local: 70,
  },
  { poolType: "float32", rows: 34, length: 34, heads: 4, parts: ODD_PART, rowBlock: 2, keyBlock: 2, bits: 7, local: 4 },
])("screenBlocks: %j", (shape) => {
  const prompt = PromptCase.random(shape);
  const cutoffs = new Random(1).rows(shape.heads, shape.rows, 2);
  const margins = () =>
    times(shape.heads, (head) =>
      blockMargins(prompt.queriesOf(head), prompt.keysOf(head), prompt.scale, shape, cutoffs[head]),
    );

  test("gives each block's largest margin", async () => {
    const run = (device: Device, some: PromptCase) => screenBlocks(device, some, shape, cutoffs.slice(-some.heads));
    await expectOnEveryForm(prompt, shape.rowBlock, run, margins(), 2e-5);
  });

  test("may stop at a margin that is enough", async () => {
    const expected = margins();
    const enough = expected.map((rows) => {
      const screened = rows.flat().filter(Number.isFinite);
      return Math.fround(screened.sort((a, b) => a - b)[screened.length >> 1] - 1e-3);
    });
    const capped = (all: Estimates) =>
      all.map((rows, head) => rows.map((row) => row.map((margin) => Math.min(margin, enough[head]))));
    for (const { name, open } of [anyTarget, ...vectorTargets.slice(1)])
      expectEstimates(capped(await screenBlocks(open(), prompt, shape, cutoffs, enough)), capped(expected), 2e-5, name);
  });
});

describe.each(targets.filter(({ name }) => !name.endsWith("x2")))("worked examples on $name", ({ open }) => {
  const column = (values: number[]) => values.map((value) => [value]);

  test("BFLA's block scores are the largest traces", async () => {
    const keys = column([1, 0, 0, 1, 2, 2, 0, 0, 0, -1, 1, 0, 1, 1, 0, 1]);
    const prompt = PromptCase.of(keys, [column([1, 1, 0, 1]), column([-1, -2, 2, 0])]);
    const heads = await scoreCells(open(), prompt, { size: 2, antidiagonal: false, block: 4 });
    const scores = heads.map(([upper, lower]) =>
      blocksOf(upper, 2).map((pair, block) => Math.max(...pair, ...blocksOf(lower, 2)[block])),
    );
    expect(scores).toEqual([
      [1, 4, 1, 2],
      [2, 4, 2, 2],
    ]);
  });

  test.each([
    [
      "compares with the anchor, not the predecessor",
      [1, 0, 0.9, 0.3, 0.7, 0.7, 0.6, 0.8, 0, 1],
      0.83,
      [2, 0, 2, 0, 1],
    ],
    ["merges nothing with a zero", [1, 0, 0, 0, 0, 0, 1, 0, -1, 1], -1, [1, 1, 1, 2, 0]],
    ["merges equal keys at a cosine of 1", [0.3, 0.7, 0.3, 0.7, 0.7, 0.3], 1, [2, 0, 1]],
  ])("DeltaAttention's scan %s", async (_, keys, cosine, expected) => {
    const prompt = PromptCase.of(blocksOf(keys, 2), [[[1, 0]]]);
    const { runs } = await findAnchors(open(), prompt, { segment: 512, cosine, forced: 0, first: 0 });
    expect(runs.read()).toEqual([expected]);
  });

  // A block of a row and its opposite has a mean of zero.
  test.each([
    ["is 0.38 where the logit is 0.3705", [0.7, -0.32, 0.1, 0], [1.4, 0.45, -0.95, 0.25], 0.38],
    ["rounds ties to even", [7, 0.5, 1.5, 2.5], [0, 7, 7, 7], 14],
    ["is zero for a zero", [0, 0, 0, 0], [1, 2, 3, 4], 0],
  ])("SALE's estimate at 4 bits %s", async (_, query, key, estimate) => {
    const pair = (row: number[]) => [row, row.map((value) => -value)];
    const prompt = PromptCase.of(times(3, () => pair(key)).flat(), [pair(query)], 0.5);
    const margins = await screenBlocks(open(), prompt, { rowBlock: 2, keyBlock: 2, bits: 4, local: 2 }, [[1, 1]]);
    expectEstimates(margins, [[[-Infinity, estimate - 1, -Infinity]]], 1e-6);
  });
});
