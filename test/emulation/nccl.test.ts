// What is special to NCCL groups. test/unit/kernels/collectives.test.ts has the rest.
import { setTimeout } from "node:timers/promises";
import { expect, test } from "vitest";
import { cudaAddonPath } from "../../common/installation.ts";
import { loadCudaAddon } from "../../kernels/addon.ts";
import type { Device } from "../../kernels/device.ts";
import { openCuda, openGroup } from "../support/kernels/devices.ts";

const cuda = loadCudaAddon(cudaAddonPath);

/** Each rank gives its number plus 1. */
function sumOver(devices: Device[]): Promise<number[]> {
  const sums = devices.map(async (device, rank) => {
    const value = Float32Array.of(rank + 1);
    const view = device.floats(1, 1);
    device.write(view, value);
    device.program.allReduce(1, view);
    await device.run();
    device.read(view, value);
    return value[0];
  });
  return Promise.all(sums);
}

test("joining leaves the event loop free, and waits for a late rank", async () => {
  const [early, late] = openGroup(2);
  const joining = early.run().then(() => "joined");
  expect(await Promise.race([joining, setTimeout(50, "waiting")])).toBe("waiting");
  await Promise.all([joining, late.run()]);
  expect(await sumOver([early, late])).toEqual([3, 3]);
});

test("joining has a deadline, and closing ends it", async () => {
  await expect(openGroup(2, 100)[0].run()).rejects.toThrow("the other ranks did not answer within 100 ms");
  const [device] = openGroup(2, 3_600_000);
  const joining = device.run();
  await setTimeout(20);
  device.close();
  await expect(joining).rejects.toThrow("the device was closed");
});

test("a lost rank ends even a long program at the deadline, and the ranks then form a new group", async () => {
  const devices = openGroup(2, 1000);
  expect(await sumOver(devices)).toEqual([3, 3]);
  const [survivor, lost] = devices;
  lost.close();
  const values = survivor.floats(1, 4);
  survivor.program.allReduce(1, values);
  // More than a stream holds.
  for (let step = 0; step < 3000; step++) survivor.program.add(1, values, values);
  await expect(survivor.run()).rejects.toThrow("the other ranks did not answer within 1000 ms");
  await expect(survivor.run()).rejects.toThrow("the group was aborted");
  survivor.close();
  expect(await sumOver(openGroup(2))).toEqual([3, 3]);
});

test.each<[string, (device: Device, rank: number) => void]>([
  ["count", (device, rank) => device.program.allReduce(1, device.floats(1, 4 + rank))],
  ["reduction", (device, rank) => device.program.allReduce(1, device.floats(1, 4), rank ? "max" : "sum")],
  ["root", (device, rank) => device.program.broadcast(1, rank, device.floats(1, 4))],
  [
    "order",
    (device, rank) => {
      for (const width of rank ? [4, 8] : [8, 4]) device.program.allReduce(1, device.floats(1, width));
    },
  ],
])("an error that NCCL finds later fails the program: ranks that disagree on the %s", async (_name, record) => {
  const devices = openGroup(2);
  devices.forEach(record);
  await Promise.all(devices.map((device) => expect(device.run()).rejects.toThrow(/NCCL: .*ranks disagree/)));
});

test("two ranks cannot share a GPU", async () => {
  const id = cuda.ncclUniqueId();
  const devices = [0, 1].map((rank) => openCuda({ group: { id, rank, rankCount: 2, timeoutMs: 30_000 } }));
  await Promise.all(devices.map((device) => expect(device.run()).rejects.toThrow("two ranks share a GPU")));
});

test("bad options are refused at once", () => {
  const group = { id: cuda.ncclUniqueId(), rank: 0, rankCount: 2, timeoutMs: 1 };
  expect(() => openCuda({ ordinal: 8 })).toThrow("there is no GPU 8: found 8");
  expect(() => openCuda({ group: { ...group, rank: 2 } })).toThrow("the rank is outside the group");
  expect(() => openCuda({ group: { ...group, id: group.id.subarray(1) } })).toThrow("id is malformed");
});
