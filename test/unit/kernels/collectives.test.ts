import { setTimeout } from "node:timers/promises";
import { expect, test } from "vitest";
import type { Device } from "../../../kernels/device.ts";
import type { View } from "../../../kernels/view.ts";
import { expectClose } from "../../support/closeness.ts";
import { anyTarget, onCuda, openGroup } from "../../support/kernels/devices.ts";
import { Fenced } from "../../support/kernels/fenced.ts";
import { sum } from "../../support/kernels/formulas.ts";
import { Random, times } from "../../support/random.ts";

/** The values that ranks exchange at once. */
const ROUND = 64 * 1024;
/** On GPUs it covers their meeting too. */
const DEADLINE_MS = onCuda ? 1000 : 300;

/** Whatever ranks do at their first program is then behind them. */
async function openMetRanks(rankCount: number, timeoutMs?: number): Promise<Device[]> {
  const devices = openGroup(rankCount, timeoutMs);
  await runAll(devices);
  return devices;
}

function upload(device: Device, rows: number, values: number[]): View {
  const view = device.floats(rows, values.length / rows);
  device.write(view, Float32Array.from(values));
  return view;
}

function download(device: Device, view: View, length: number): Float32Array {
  const values = new Float32Array(length);
  device.read(view, values);
  return values;
}

const runAll = (devices: Device[]) => Promise.all(devices.map((device) => device.run()));

test.each([2, 3, 5])("allReduce gives %d ranks the same bits, over one round or several", async (rankCount) => {
  const devices = openGroup(rankCount);
  const random = new Random(rankCount);
  for (const [rows, width] of [
    [1, 1],
    [2, ROUND / 2],
    [3, ROUND - 5],
  ]) {
    const parts = random.rows(rankCount, rows * width);
    const views = devices.map((device, rank) => upload(device, rows, parts[rank]));
    for (const [rank, device] of devices.entries()) device.program.allReduce(rows, views[rank]);
    await runAll(devices);
    const [first, ...others] = devices.map((device, rank) => download(device, views[rank], rows * width));
    const expected = parts[0].map((_, index) => sum(parts.map((part) => part[index])));
    expectClose(first, expected, 1e-6);
    for (const other of others) expectClose(other, first, 0);
  }
});

test.each([2, 3])("%d ranks get the largest values, and those of each root", async (rankCount) => {
  const devices = openGroup(rankCount);
  const length = 3 * (ROUND - 5);
  const parts = new Random(rankCount).rows(rankCount, length);
  const expected = [parts[0].map((_, index) => Math.max(...parts.map((part) => part[index]))), ...parts];
  const views = devices.map((device, rank) => {
    const [largest, ...copies] = expected.map(() => upload(device, 3, parts[rank]));
    device.program.allReduce(3, largest, "max");
    for (const [root, view] of copies.entries()) device.program.broadcast(3, root, view);
    return [largest, ...copies];
  });
  await runAll(devices);
  for (const [rank, device] of devices.entries()) {
    for (const [at, view] of views[rank].entries()) expectClose(download(device, view, length), expected[at], 0);
  }
});

test("ranks stay in step through many rounds, when one starts late", async () => {
  const devices = openGroup(3);
  const views = devices.map((device, rank) => {
    const own = times(200, (round) => upload(device, 1, [round * 10 ** rank]));
    for (const view of own) device.program.allReduce(1, view);
    return own;
  });
  await Promise.all(devices.map((device, rank) => setTimeout(rank === 1 ? 30 : 0).then(() => device.run())));
  for (const [rank, device] of devices.entries()) {
    expect(views[rank].map((view) => download(device, view, 1)[0])).toEqual(times(200, (round) => 111 * round));
  }
});

test.each([
  { rows: 1, counts: [1, 1] },
  { rows: 3, counts: [5, 0, 2] },
  { rows: 5, counts: [30_001, 7, 14_000] },
  { rows: 2, counts: [3, ROUND + 1] },
])("allGather fills in $rows rows of $counts columns", async ({ rows, counts }) => {
  const devices = openGroup(counts.length);
  const ranges = counts.map((count, rank) => ({ start: sum(counts.slice(0, rank)), count }));
  const whole = new Random(rows).rows(rows, sum(counts));
  const views = ranges.map(({ start, count }, rank) => {
    const own = whole.map((row) => row.map((value, at) => (at >= start && at < start + count ? value : Number.NaN)));
    const fenced = Fenced.of(devices[rank], own);
    devices[rank].program.allGather(rows, ranges, fenced.view);
    return fenced;
  });
  await runAll(devices);
  for (const fenced of views) expectClose(fenced.read().flat(), whole.flat(), 0);
});

test("a rank that is alone keeps its values", async () => {
  const device = anyTarget.open();
  const view = upload(device, 1, [1, 2]);
  device.program.allReduce(1, view);
  device.program.broadcast(1, 0, view);
  device.program.allGather(1, [{ start: 0, count: 2 }], view);
  await device.run();
  expect([...download(device, view, 2)]).toEqual([1, 2]);
});

test("the deadline ends a wait for a rank that is missing", async () => {
  const waiting = (await openMetRanks(3, DEADLINE_MS)).slice(0, 2);
  for (const device of waiting) device.program.allReduce(1, device.floats(1, 4));
  const missed = `${onCuda ? "the other ranks" : "allReduce: rank 2"} did not answer within ${DEADLINE_MS} ms`;
  await Promise.all(waiting.map((device) => expect(device.run()).rejects.toThrow(missed)));
});

test("closing ends a wait for another rank", async () => {
  const [device] = await openMetRanks(2, 3_600_000);
  device.program.allReduce(1, device.floats(1, 4));
  const running = device.run();
  await setTimeout(20);
  device.close();
  await expect(running).rejects.toThrow("the device was closed");
});

test("allGather needs a range for each rank, and broadcast a root among them", async () => {
  const [device] = await openMetRanks(2);
  device.program.allGather(1, [{ start: 0, count: 4 }], device.floats(1, 4));
  await expect(device.run()).rejects.toThrow("each rank needs a range");
  device.program.broadcast(1, 2, device.floats(1, 4));
  await expect(device.run()).rejects.toThrow("the root is outside the group");
});
