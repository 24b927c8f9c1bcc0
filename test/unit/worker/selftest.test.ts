import { expect, onTestFinished, test } from "vitest";
import { Device } from "../../../kernels/device.ts";
import { errorBetween } from "../../../worker/selftest/check.ts";
import { COLLECTIVES, checkCollectives } from "../../../worker/selftest/collectives.ts";
import { CASES, checkOperations } from "../../../worker/selftest/operations.ts";
import { addon, anyTarget } from "../../support/kernels/devices.ts";

test("every operation of the addon has a case", () => {
  expect(new Set([...CASES, ...COLLECTIVES].map(({ operation }) => operation))).toEqual(new Set(addon.operations));
});

test("every case fails on a device that leaves its operation out", async () => {
  const device = new Device(addon, { form: "portable", threads: 1, exact: false });
  onTestFinished(() => device.close());
  Object.assign(device.program, Object.fromEntries(addon.operations.map((name) => [name, () => {}])));
  const failures: (string | undefined)[] = [];
  for await (const { failure } of checkOperations(device, false, ["ragged"])) failures.push(failure);
  expect(failures).toEqual(CASES.map(({ operation }) => expect.stringMatching(`^${operation} .*differs`)));
});

test("collectives fail on a rank that does not hear the other, or gets other bits", async () => {
  const check = (rankCount: number, otherDigests: Uint8Array[]) => {
    const group = { rank: 0, rankCount, timeoutMs: 1, exchange: async (own: Uint8Array) => [own, ...otherDigests] };
    return checkCollectives(anyTarget.open(), group, ["ragged"], { variant: "", mode: "any" });
  };
  const all = (failure: string) =>
    COLLECTIVES.map(() => ({ passed: false, failure: expect.stringContaining(failure) }));
  expect(await check(2, [])).toMatchObject(all("differs"));
  expect(await check(1, [new Uint8Array(32)])).toMatchObject(all("different bits"));
});

test("an error is a share of its own row's largest value, and NaN or another integer is never close", () => {
  const floats = (...rows: number[][]) => rows.map((row) => Float32Array.from(row));
  expect(errorBetween(floats([100, 1], [4, 1]), floats([100, 2], [4, 2]))).toBe(0.25);
  expect(errorBetween(floats([Number.NaN, 0]), floats([Number.NaN, 0]))).toBe(0);
  expect(errorBetween(floats([Number.NaN, 1]), floats([1, 1]))).toBe(Number.POSITIVE_INFINITY);
  expect(errorBetween(floats([1, 1]), floats([Number.NaN, 1]))).toBe(Number.POSITIVE_INFINITY);
  expect(errorBetween([Int32Array.of(50_001)], [Int32Array.of(50_000)])).toBe(Number.POSITIVE_INFINITY);
});
