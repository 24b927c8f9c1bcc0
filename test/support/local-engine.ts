import assert from "node:assert/strict";
import { randomUUID } from "node:crypto";
import type { Checkpoint } from "../../common/checkpoint/checkpoint.ts";
import { cacheGroups, pagesPerBlock } from "../../common/model/cache-layout.ts";
import { planShards } from "../../common/model/shard-plan.ts";
import type { TokenRequest, TokenUpdate } from "../../coordinator/engine/engine.ts";
import { Scheduler, type SchedulerLimits, type SequenceEvent } from "../../coordinator/scheduler/scheduler.ts";
import type { Sequence } from "../../coordinator/scheduler/sequence.ts";
import type { StepPlan, StepResult } from "../../proto/generated/headshard/worker/v1/worker.ts";
import { openOffloading } from "../../worker/kv/tiers/open.ts";
import { loadOnDevice, openDevice } from "../../worker/load-rank.ts";

export type LocalLimits = Omit<SchedulerLimits, "groups" | "sizes" | "decodeContextParallelSize"> & {
  threads?: number;
  int8Kv?: boolean;
  /** The kind that programs are recorded for. A CPU runs them all the same. */
  device?: string;
};

const MAX_STEPS = 20_000;

async function formGroup(checkpoint: Checkpoint, limits: LocalLimits, redisUrl: string, sharedKeyPrefix: string) {
  const { config } = checkpoint;
  const groups = cacheGroups(config);
  const sizes = { queryHeads: config.queryHeads, blockBytes: groups.map(() => 1) };
  const scheduler = new Scheduler({ ...limits, groups, sizes, decodeContextParallelSize: 1 });
  const device = openDevice({ threads: limits.threads ?? 1, exact: true });
  const assignment = {
    ...limits,
    rankCount: 1,
    tokenSplit: 1,
    exact: true,
    maxBatchedTokens: limits.maxNumBatchedTokens,
  };
  const { rank, cache } = await loadOnDevice(device, checkpoint, assignment, 0);
  const { tiers } = limits;
  const offloading =
    tiers &&
    (await openOffloading(device, {
      prefetch: true,
      redisUrl,
      redisTimeoutMs: 30_000,
      sharedKeyPrefix,
    }));
  if (tiers)
    cache.resize(
      {
        blocks: limits.poolBlocks,
        deviceBlocks: tiers.deviceBlocks,
        hostBlocks: tiers.localBlocks - tiers.deviceBlocks + 1,
      },
      offloading,
    );
  const close = async () => {
    await offloading?.pager.close();
    device.close();
  };
  return { scheduler, rank, close };
}

/** The real scheduler and a real rank in this process, a step at a time. No step may hold a page that the ledger lacks. */
export async function localEngine(checkpoint: Checkpoint, limits: LocalLimits, redisUrl = "") {
  const { config } = checkpoint;
  const keyPrefix = `${randomUUID()}:`;
  let { scheduler, rank, close } = await formGroup(checkpoint, limits, redisUrl, keyPrefix);
  const pagesPerCost =
    pagesPerBlock(config, planShards(config, 1)[0]).reduce((sum, pages) => sum + pages) / config.layers.length;
  const updates = new Map<Sequence, TokenUpdate[]>();
  const plans: StepPlan[] = [];
  let inFlight: StepResult | undefined;

  function record(events: SequenceEvent[]): void {
    for (const event of events) {
      if ("error" in event) throw event.error;
      updates.get(event.sequence)?.push(event.update);
    }
  }

  /** Carries out a plan, or completes the one in flight. False when there is nothing to do. */
  async function halfStep(): Promise<boolean> {
    if (inFlight) {
      record(scheduler.complete(inFlight.chunks, [inFlight]));
      inFlight = undefined;
      return true;
    }
    const plan = scheduler.plan();
    if (!plan) {
      assert.equal(scheduler.runningCount + scheduler.waitingCount, 0, "a request is stuck");
      return false;
    }
    assert(plans.push(plan) < MAX_STEPS, "the scheduler makes no progress");
    inFlight = await rank.step(plan);
    const { free, held, cached } = scheduler.blockUsage;
    const { pool } = inFlight;
    assert(pool && free >= 0 && pool.freePages >= free * pagesPerCost && pool.heldPages <= held * pagesPerCost);
    if (scheduler.runningCount === 0)
      assert.deepEqual([pool.heldPages, held, pool.cachedPages], [0, 0, cached * pagesPerCost]);
    return true;
  }

  return {
    get scheduler() {
      return scheduler;
    },
    plans,
    halfStep,
    add(request: TokenRequest): { sequence: Sequence; updates: TokenUpdate[] } {
      const added = { sequence: scheduler.add(request), updates: [] };
      updates.set(added.sequence, added.updates);
      return added;
    },
    async drain(): Promise<void> {
      while (await halfStep());
    },
    /** The rank is lost, with any step in flight, and a new one takes over. */
    async crash(): Promise<void> {
      const { sequences, events } = scheduler.evacuate();
      record(events);
      inFlight = undefined;
      await close();
      ({ scheduler, rank, close } = await formGroup(checkpoint, limits, redisUrl, keyPrefix));
      for (const sequence of sequences) scheduler.adopt(sequence);
    },
    close: () => close(),
  };
}
