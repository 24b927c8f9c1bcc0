import { totalmem } from "node:os";

/** The machine's memory, or the cgroup's limit if that is lower. */
export function usableMemoryBytes(): number {
  return Math.min(totalmem(), process.constrainedMemory() || Number.POSITIVE_INFINITY);
}
