import { cacheGroups, pagesPerBlock } from "../../common/model/cache-layout.ts";
import type { ModelConfig } from "../../common/model/config.ts";
import type { Shard } from "../../common/model/shard-plan.ts";
import type { PoolUsage } from "../../proto/generated/headshard/worker/v1/worker.ts";
import type { BlockUsage } from "../scheduler/block-ledger.ts";

const describe = (free: number, held: number, cached: number): string => `${free} free, ${held} held, ${cached} cached`;

/** Checks, each time the engine goes idle, that every page came back on every rank. */
export class PoolAudit {
  /** The ledger's counts, while the step in flight leaves nothing open. */
  expected?: BlockUsage;
  /** For each rank, the pages in a block of every layer. */
  private readonly pages: number[];
  private readonly streams: number;

  constructor(config: ModelConfig, shards: readonly Shard[]) {
    this.pages = shards.map((shard) => pagesPerBlock(config, shard).reduce((sum, pages) => sum + pages));
    this.streams = cacheGroups(config).flatMap(({ layers }) => layers).length;
  }

  check(rank: number, pool: PoolUsage | null): void {
    const blocks = this.expected;
    if (!blocks) return;
    const pages = (cost: number) => (cost * this.pages[rank]) / this.streams;
    const wanted = describe(pages(blocks.free), 0, pages(blocks.cached));
    const reported = pool ? describe(pool.freePages, pool.heldPages, pool.cachedPages) : "not reported";
    if (reported !== wanted) throw new Error(`its idle pages are ${reported}, but should be ${wanted}`);
  }
}
