import { expect, test } from "vitest";
import { cudaAddonPath } from "../../common/installation.ts";
import { loadCudaAddon } from "../../kernels/addon.ts";
import { openCudaRank } from "../../worker/devices/open.ts";
import { expectClose } from "../support/closeness.ts";
import { openCuda } from "../support/kernels/devices.ts";

const freeBytes = () => loadCudaAddon(cudaAddonPath).devices()[0].freeBytes;

test("values larger than the staging buffers go up and come back", async () => {
  const device = openCuda();
  const values = new Float32Array(1_300_001).map((_, index) => index);
  const view = device.constant(values);
  const back = new Float32Array(values.length);
  device.read(view, back);
  expectClose(back, values, 0);
});

test("a second run allocates nothing, and closing gives everything back", async () => {
  const before = freeBytes();
  const device = openCuda({ exact: false });
  const [input, output, matrix] = [device.floats(70, 64), device.floats(70, 64), device.matrix("Q4_0", 64, 64, 0)];
  const step = async () => {
    for (const rows of [1, 70]) device.program.matmul(rows, [{ input, matrix, output }]);
    await device.run();
    return freeBytes();
  };
  const warm = await step();
  expect(warm).toBeLessThan(before);
  expect(await step()).toBe(warm);
  device.close();
  expect(freeBytes()).toBe(before);
});

test("a rank reports the memory that it took, and not what was in use before", async () => {
  const megabyte = 2 ** 20;
  openCuda().floats(8, megabyte);
  const { device, gpuMemory } = await openCudaRank(0, false);
  const ownBytes = () => Number(gpuMemory?.().ownBytes);
  const atFirst = ownBytes();
  device.floats(1, megabyte);
  expect(atFirst).toBeLessThan(32 * megabyte);
  expect(ownBytes() - atFirst).toBe(4 * megabyte);
  device.close();
});
