import { spawnSync } from "node:child_process";
import { setTimeout } from "node:timers/promises";
import { beforeEach, expect, test } from "vitest";
import { addonPath, glooAddonPath } from "../../../common/installation.ts";
import type { Device } from "../../../kernels/device.ts";
import { loadGlooAddon } from "../../../kernels/gloo.ts";
import { joinGloo } from "../../../worker/devices/gloo.ts";
import { expectClose } from "../../support/closeness.ts";
import { anyTarget } from "../../support/kernels/devices.ts";
import { Fenced } from "../../support/kernels/fenced.ts";
import { sum } from "../../support/kernels/formulas.ts";
import { Random, times } from "../../support/random.ts";
import { skipFor, withoutGloo } from "../../support/requirements.ts";

beforeEach((context) => skipFor(context, withoutGloo()));

function openGroup(rankCount: number, timeoutMs = 30_000): Device[] {
  const { Endpoint } = loadGlooAddon(glooAddonPath);
  const endpoints = times(rankCount, (rank) => new Endpoint({ address: "127.0.0.1", rank, rankCount, timeoutMs }));
  const invitations = endpoints.map((endpoint) => endpoint.invitation());
  return endpoints.map((endpoint) => anyTarget.open({ threads: 1, collectives: endpoint.join(invitations) }));
}

const runAll = (devices: Device[]) => Promise.all(devices.map((device) => device.run()));

function reduce(device: Device): Promise<void> {
  device.program.allReduce(1, device.floats(1, 4));
  return device.run();
}

test.each([2, 3, 5])("%d ranks get the same bits from sums, maxima and broadcasts", async (rankCount) => {
  const devices = openGroup(rankCount);
  for (const width of [1, 1001, 70_001]) {
    const parts = new Random(width).rows(rankCount, width);
    const views = devices.map((device, rank) => {
      const [summed, largest, sent] = times(3, () => device.floats(1, width));
      for (const view of [summed, largest, sent]) device.write(view, Float32Array.from(parts[rank]));
      device.program.allReduce(1, summed);
      device.program.allReduce(1, largest, "max");
      device.program.broadcast(1, 1, sent);
      return [summed, largest, sent];
    });
    await runAll(devices);
    const [first, ...others] = devices.map((device, rank) =>
      views[rank].map((view) => {
        const values = new Float32Array(width);
        device.read(view, values);
        return values;
      }),
    );
    const columns = times(width, (column) => parts.map((part) => part[column]));
    expectClose(first[0], columns.map(sum), 1e-6);
    expectClose(
      first[1],
      columns.map((column) => Math.max(...column)),
      0,
    );
    expectClose(first[2], parts[1], 0);
    for (const other of others) for (const at of [0, 1, 2]) expectClose(other[at], first[at], 0);
  }
});

test.each([
  { rows: 1, counts: [1, 1] },
  { rows: 3, counts: [5, 0, 2] },
  { rows: 5, counts: [30_001, 7, 14_000] },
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

test.each([0, 1])("rank %d gives up on one that never comes", async (rank) => {
  await expect(reduce(openGroup(2, 300)[rank])).rejects.toThrow(/^allReduce: lost another rank: .*(timeout|Timed out)/);
});

test("a rank that leaves, or closing, ends a wait long before its deadline", async () => {
  const devices = openGroup(3, 3_600_000);
  await Promise.all(devices.map(reduce));
  const endings = [
    expect(reduce(devices[0])).rejects.toThrow("the device was closed"),
    expect(reduce(devices[1])).rejects.toThrow("lost another rank"),
  ];
  await setTimeout(20);
  devices[0].close();
  devices[2].close();
  await Promise.all(endings);
});

test("bad arguments are errors", async () => {
  const { Endpoint } = loadGlooAddon(glooAddonPath);
  const options = { address: "127.0.0.1", rank: 0, rankCount: 2, timeoutMs: 1000 };
  expect(() => new Endpoint({ ...options, rank: 2 })).toThrow("outside the group");
  const endpoint = new Endpoint(options);
  expect(() => endpoint.join([endpoint.invitation()])).toThrow("each rank must send");
  expect(() => endpoint.join([endpoint.invitation(), new Uint8Array(3)])).toThrow("different versions");
  const collectives = endpoint.join([endpoint.invitation(), new Endpoint({ ...options, rank: 1 }).invitation()]);
  anyTarget.open({ collectives });
  expect(() => anyTarget.open({ collectives })).toThrow("has taken");
  expect(() => anyTarget.open({ collectives: {} as never })).toThrow("expected joined collectives");
  const exchange = async (own: Uint8Array) => [own, Buffer.from("::1")];
  await expect(joinGloo({ ...options, exchange }, "127.0.0.1")).rejects.toThrow("--collective-address");
});

test("only Gloo's own module needs its library", () => {
  const needsGloo = (path: string) => spawnSync("ldd", [path], { encoding: "utf8" }).stdout.includes("libgloo");
  expect([addonPath, glooAddonPath].map(needsGloo)).toEqual([false, true]);
});
