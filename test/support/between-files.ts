// Runs before each file of tests. Files share a process, so none may leave its stubs to the next.
import { afterAll, vi } from "vitest";
import "./extra-certificates.ts";

afterAll(() => {
  vi.unstubAllEnvs();
  vi.unstubAllGlobals();
  vi.useRealTimers();
});
