// What the emulation catches. The programs are in scenarios.cc, and start with the values 1 to 64.
import { spawnSync } from "node:child_process";
import { expect, test } from "vitest";
import { scenariosPath } from "./build.js";

test.each([
  ["reading device memory on the host", /AddressSanitizer: SEGV/],
  ["memory that was never written", /^nan nan$/],
  ["a result before its wait", /^1$/],
  ["a source that changes before its copy", /^7 64$/],
  ["two streams without an event", /^nan nan$/],
  ["two streams with an event", /^1 64$/],
  ["memory that is not pinned", /not pinned/],
  ["memory that is registered twice", /already registered/],
  ["another GPU's stream", /belongs to another GPU/],
  ["too many threads", /block is empty or too large/],
  ["shared memory that was not asked for", /more shared memory than its kernel asked for/],
  ["too much shared memory", /more shared memory than there is/],
  ["a barrier", /^64 1$/],
  ["no barrier", /^nan 1$/],
  ["a barrier for some threads", /not at the same barrier/],
  ["a shuffle for some lanes", /not at the same instruction/],
  ["a copy after its wait", /^1 64$/],
  ["a copy before its wait", /^nan nan$/],
  ["a misaligned copy", /source is misaligned/],
  ["a misaligned vector", /misaligned address/],
  ["a write past device memory", /AddressSanitizer: use-after-poison/],
  ["a write past shared memory", /AddressSanitizer: heap-buffer-overflow/],
  // The last of [1 3; 2 4] times [5 7; 6 8].
  ["a product by columns", /^1 46$/],
  ["a product with a short stride", /too short a stride/],
  ["a blocking communicator", /cannot be aborted safely/],
  ["a collective that was not polled", /still in progress/],
  ["a collective from a second thread", /second thread/],
  ["a bare wait for a collective", /wait without a deadline/],
  ["a full stream behind a collective", /full stream would block/],
])("%s", (scenario, outcome) => {
  const env = { ...process.env, ASAN_OPTIONS: `${process.env.ASAN_OPTIONS}:symbolize=0` };
  const { stdout, stderr } = spawnSync(scenariosPath, [scenario], { encoding: "utf8", env });
  expect((stdout + stderr).trim()).toMatch(outcome);
});
