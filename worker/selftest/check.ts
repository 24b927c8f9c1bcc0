import type { Device } from "../../kernels/device.ts";
import type { Program } from "../../kernels/program.ts";
import type { Values } from "./trial.ts";

/** One line of `headshard selftest --json`. */
export interface Check {
  operation: string;
  variant: string;
  mode: "default" | "exact" | "any";
  passed: boolean;
  /** The largest difference, as a share of the largest value in its row. Absent if there is no such number. */
  error?: number;
  tolerance: number;
  /** At the large size. */
  bytes_per_second?: number;
  failure?: string;
}

export type Measures = Pick<Check, "error" | "bytes_per_second" | "failure">;

/** For the same arithmetic in another order. */
export const EXACT_TOLERANCE = 1e-4;
/** Between two ways to round inputs, to 8 or to 16 bits. */
export const ROUNDED_TOLERANCE = 3e-2;
const TIMED_REPEATS = 5;

/** Infinite when an integer differs, or a value is finite on one side only. */
function rowError(actual: Values, expected: Values): number {
  if (actual.length !== expected.length) return Number.POSITIVE_INFINITY;
  const areFloats = expected instanceof Float32Array;
  let difference = 0;
  let largest = 0;
  for (let index = 0; index < expected.length; index++) {
    const found = actual[index];
    const wanted = expected[index];
    if (areFloats && Number.isFinite(found) && Number.isFinite(wanted)) {
      difference = Math.max(difference, Math.abs(found - wanted));
      largest = Math.max(largest, Math.abs(wanted));
    } else if (!Object.is(found, wanted)) {
      return Number.POSITIVE_INFINITY;
    }
  }
  return difference && difference / largest;
}

export function errorBetween(actual: Values[], expected: Values[]): number {
  return expected.reduce((worst, row, index) => Math.max(worst, rowError(actual[index], row)), 0);
}

export async function measureBandwidth(device: Device, bytes: number, record: (program: Program) => void) {
  for (let repeat = 0; repeat < TIMED_REPEATS; repeat++) record(device.program);
  const start = performance.now();
  await device.run();
  return Math.round((1000 * TIMED_REPEATS * bytes) / (performance.now() - start));
}

export function verdict(subject: Pick<Check, "operation" | "variant" | "mode" | "tolerance">, found: Measures): Check {
  const { operation, variant, tolerance } = subject;
  const error = Number.isFinite(found.error) ? found.error : undefined;
  const passed = !found.failure && error !== undefined && error <= tolerance;
  const mismatch = `differs from the portable CPU form${error ? ` by ${error.toExponential(1)}, above ${tolerance}` : ""}`;
  const failure = passed ? undefined : `${operation}${variant && ` (${variant})`} ${found.failure ?? mismatch}`;
  return { ...subject, passed, error, bytes_per_second: found.bytes_per_second, failure };
}
