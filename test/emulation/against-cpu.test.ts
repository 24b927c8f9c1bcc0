import { expect, test } from "vitest";
import { CASES, checkOperations } from "../../worker/selftest/operations.ts";
import { openCuda } from "../support/kernels/devices.ts";

test.each([true, false])("every operation matches the portable CPU form (exact: %s)", async (exact) => {
  const failures: (string | undefined)[] = [];
  for await (const { failure } of checkOperations(openCuda({ exact }), exact, ["ragged"])) failures.push(failure);
  expect(failures).toEqual(CASES.map(() => undefined));
});
