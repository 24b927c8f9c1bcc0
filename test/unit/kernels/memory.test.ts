import { expect, test } from "vitest";
import { entryBytes } from "../../../common/model/entry-bytes.ts";
import { View } from "../../../kernels/view.ts";
import { anyTarget, onCuda } from "../../support/kernels/devices.ts";
import { Fenced, intsOf, wordsOf } from "../../support/kernels/fenced.ts";
import { POOL_TYPES } from "../../support/kernels/formulas.ts";
import { Random, times } from "../../support/random.ts";

test("transfers move only the part that they name", () => {
  const device = anyTarget.open();
  const words = intsOf(device, [1, 2, 3, 4, 5]);
  words.ints.fill(9);
  words.upload(2, 1);
  words.ints.fill(7);
  words.download(2, 2);
  expect([...words.ints.subarray(0, 5)]).toEqual([7, 7, 9, 4, 7]);
  expect(wordsOf(words, 0, 5)).toEqual([1, 9, 9, 4, 5]);
  expect(() => words.upload(2, words.ints.length - 1)).toThrow("the array is too short");
  expect(() => words.download(1, -1)).toThrow("whole number");

  const [view, values] = [device.floats(3, 2), new Float32Array(4)];
  device.write(view.fromRow(1), Float32Array.of(1, 2));
  device.read(view.columns(1, 1), values);
  expect([...values]).toEqual([0, 1, 2, 0]);
  expect(() => device.write(view.fromRow(2), values)).toThrow("larger than the buffer");
  expect(() => device.read(view.fromRow(2), values)).toThrow("smaller than the read");
});

test("a released buffer is gone, and one that takes its id starts as zeros", async () => {
  const device = anyTarget.open();
  for (const view of [device.floats(1, 2), new View(device.hostPool("float32", 1, 1, 2).buffer, 0, 2, 2)]) {
    const values = Float32Array.of(1, 2);
    device.write(view, values);
    device.release(view.buffer);
    expect(() => device.release(view.buffer)).toThrow("no such buffer");
    device.program.copy(1, view, view);
    await expect(device.run()).rejects.toThrow("no such buffer");
    expect(device.floats(1, 2).buffer).toBe(view.buffer);
    device.read(view, values);
    expect([...values]).toEqual([0, 0]);
  }
});

test("the device and JavaScript share a host pool's memory", async () => {
  const device = anyTarget.open();
  const pool = device.hostPool("float32", 2, 2, 2);
  const values = new Float32Array(pool.bytes, pool.byteOffset, 8);
  values.set([1, 2], 6);
  const [row, slots] = [new Fenced(device, 1, 2), intsOf(device, [3, 1])];
  device.program.readSlots(1, pool, slots, 0, row.view);
  device.program.writeSlots(1, row.view, slots, 1, pool);
  await device.run();
  expect(() => device.resizePool(pool, 3)).toThrow("cannot be resized");
  device.close();
  expect([...values]).toEqual([0, 0, 1, 2, 0, 0, 1, 2]);
});

test.each(POOL_TYPES)("%s pages go to the device and back as they are", async (type) => {
  const device = anyTarget.open();
  const [pages, pageEntries, width] = [9, 15, type === "bfloat16" ? 128 : 37];
  const size = pageEntries * entryBytes(type, width);
  const [source, target] = times(2, () => device.hostPool(type, pages, pageEntries, width));
  const [before, after] = [source, target].map((pool) => Buffer.from(pool.bytes, pool.byteOffset, pages * size));
  const random = new Random(size);
  before.set(times(before.length, () => random.integer(0, 255)));
  const resident = device.pagePool(type, pages, pageEntries, width);
  const [there, back] = times(2, () => random.shuffled(times(pages, (page) => page)).slice(1));
  const pairs = intsOf(device, [
    -1,
    ...there.flatMap((page, at) => [at, page]),
    ...there.flatMap((page, at) => [page, back[at]]),
  ]);
  device.program.copyPages(there.length, source, pairs, 1, resident);
  device.program.copyPages(0, source, pairs, 0, target);
  device.program.copyPages(there.length, resident, pairs, 1 + 2 * there.length, target);
  await device.run();
  const expected = Buffer.alloc(pages * size);
  for (const [at, page] of back.entries()) before.copy(expected, page * size, at * size, (at + 1) * size);
  expect(after.equals(expected)).toBe(true);
});

// A GPU's driver would pin all of it.
test.skipIf(onCuda)("a host pool may pass 4 GiB, and takes memory only where it is touched", async () => {
  const device = anyTarget.open();
  const resident = process.memoryUsage.rss();
  const last = 2 ** 20 + 5;
  const pool = device.hostPool("bfloat16", last + 1, 16, 128);
  const pageAt = (page: number) => new Uint8Array(pool.bytes, pool.byteOffset + page * 4096, 4096);
  pageAt(0).fill(7);
  device.program.copyPages(1, pool, intsOf(device, [0, last]), 0, pool);
  await device.run();
  expect(pageAt(last)).toEqual(pageAt(0));
  expect(process.memoryUsage.rss() - resident).toBeLessThan(2 ** 28);
});
