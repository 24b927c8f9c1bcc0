import type { PoolUsage } from "../../proto/generated/headshard/worker/v1/worker.ts";
import type { BlockUsage } from "../scheduler/block-ledger.ts";

const describe = (free: number, held: number, cached: number): string => `${free} free, ${held} held, ${cached} cached`;

/** Checks, each time the engine goes idle, that every page came back on every rank. */
export class PoolAudit {
  /** For each rank, the ledger's counts by the step whose result must match them. */
  private readonly expected: Map<number, BlockUsage>[];

  constructor(private readonly pagesPerBlock: readonly number[]) {
    this.expected = pagesPerBlock.map(() => new Map());
  }

  expectIdleAfter(step: number, usage: BlockUsage): void {
    for (const bySteps of this.expected) bySteps.set(step, usage);
  }

  check(rank: number, step: number, pool: PoolUsage | null): void {
    const blocks = this.expected[rank].get(step);
    if (!blocks) return;
    this.expected[rank].delete(step);
    const pages = this.pagesPerBlock[rank];
    const wanted = describe(blocks.free * pages, 0, blocks.cached * pages);
    const reported = pool ? describe(pool.freePages, pool.heldPages, pool.cachedPages) : "not reported";
    if (reported !== wanted) throw new Error(`its idle pages are ${reported}, but should be ${wanted}`);
  }
}
