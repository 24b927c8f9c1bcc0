import { randomBytes } from "node:crypto";
import type { Logger } from "pino";
import type { Checkpoint } from "../../common/checkpoint/checkpoint.ts";
import { contentDigestOf } from "../../common/checkpoint/content-digest.ts";
import { fingerprintOf } from "../../common/checkpoint/fingerprint.ts";
import { UserError } from "../../common/errors.ts";
import { readManifest } from "../../common/installation.ts";
import { cacheGroups, poolTypeOf } from "../../common/model/cache-layout.ts";
import type { ModelConfig } from "../../common/model/config.ts";
import { usesElAttention, withoutElAttention } from "../../common/model/el-attention.ts";
import { planShards, type Shard } from "../../common/model/shard-plan.ts";
import {
  DEFAULT_COLLECTIVE_TIMEOUT_SECONDS,
  DETERMINISM_NEEDS_CPU,
  type DeviceKind,
} from "../../common/ranks/settings.ts";
import { deterministicKeyPrefix, listNames, sharedKeyPrefix } from "../../common/redis/page-keys.ts";
import type { Loaded, Offloading } from "../../proto/generated/headshard/worker/v1/worker.ts";
import type { GroupSpec } from "../cluster/rank-group.ts";
import { WorkerServer } from "../cluster/worker-server.ts";
import { Scheduler } from "../scheduler/scheduler.ts";
import { evenDepthOf } from "../scheduler/step-budget.ts";
import { ClusterEngine } from "./cluster-engine.ts";
import { DEFAULT_REDIS_TIMEOUT_SECONDS, type Engine, type EngineOptions } from "./engine.ts";
import { JoiningFleet } from "./joining-fleet.ts";
import { kvSizes } from "./kv-sizes.ts";
import { LocalFleet } from "./local-fleet.ts";
import { fitToModel } from "./model-fit.ts";
import { PoolAudit } from "./pool-audit.ts";
import { capacityBeforeLoading, capacityOfRanks } from "./rank-memory.ts";
import { Replica, type ReplicaOwner, type ReplicaParts } from "./replica.ts";
import { offloads } from "./tier-sizes.ts";
import { untilStarted } from "./until-started.ts";

/** A rank may wait for Redis to return, for earlier writes and for its own, while the others wait for it. */
const REDIS_WAITS = 3;

async function offloadingFor(checkpoint: Checkpoint, options: EngineOptions): Promise<Offloading> {
  const { kvRedisUrl = "", kvRedisTimeout = DEFAULT_REDIS_TIMEOUT_SECONDS, kvPrefetch = true } = options;
  const model = kvRedisUrl && fingerprintOf(checkpoint) + (await contentDigestOf(checkpoint));
  return {
    prefetch: kvPrefetch,
    redisUrl: kvRedisUrl,
    redisTimeoutMs: Math.round(1000 * kvRedisTimeout),
    sharedKeyPrefix: sharedKeyPrefix(model, poolTypeOf(options), options.exact),
  };
}

async function openPrefixes(config: ModelConfig, shards: Shard[], offloading: Offloading, logger: Logger) {
  const { RemotePrefixes } = await import("./remote-prefixes.ts");
  const [layer] = cacheGroups(config)[0].layers;
  const lists = new Set(shards.map((shard) => listNames(config, layer, shard)[0]));
  return RemotePrefixes.open(
    offloading.redisUrl,
    offloading.redisTimeoutMs,
    offloading.sharedKeyPrefix,
    [...lists],
    logger,
  );
}

function poolPlanner(
  checkpoint: Checkpoint,
  shards: Shard[],
  options: EngineOptions,
  logger: Logger,
): ReplicaParts["planPool"] {
  const { config } = checkpoint;
  const shape = {
    groups: cacheGroups(config),
    sizes: kvSizes(config, shards, options),
    evenDepth: evenDepthOf(config),
  };
  return (ranks: Loaded[]) => {
    const capacity = capacityOfRanks(checkpoint, shards, options, ranks, logger);
    const { poolBlocks, tiers } = capacity;
    const pool = {
      blocks: poolBlocks,
      deviceBlocks: tiers?.deviceBlocks ?? poolBlocks,
      hostBlocks: tiers?.hostBlocks ?? 0,
    };
    const scheduler = new Scheduler({ ...options, ...shape, poolBlocks, tiers });
    return { pool, capacity, scheduler, audit: new PoolAudit(config, shards) };
  };
}

function devicesFor({ devices = ["cpu"], deterministic }: EngineOptions): DeviceKind[] {
  if (!deterministic) return devices;
  if (devices.includes("cpu")) return ["cpu"];
  throw new UserError(DETERMINISM_NEEDS_CPU);
}

function assignmentOf(
  config: ModelConfig,
  options: EngineOptions,
  offloading: Offloading | undefined,
): GroupSpec["assignment"] {
  const { collectiveTimeout = DEFAULT_COLLECTIVE_TIMEOUT_SECONDS } = options;
  return {
    rankCount: options.tensorParallelSize,
    threads: options.threads ?? 0,
    exact: options.exact,
    int8Kv: options.int8Kv ?? false,
    deterministic: options.deterministic ?? false,
    elAttention: usesElAttention(config),
    blockSize: options.blockSize,
    tokenSplit: options.decodeContextParallelSize,
    maxBatchedTokens: options.maxNumBatchedTokens,
    maxSequences: options.maxNumSeqs,
    collectiveTimeoutMs:
      collectiveTimeout * 1000 + (offloading?.redisUrl ? REDIS_WAITS * offloading.redisTimeoutMs : 0),
    offloading,
  };
}

/**
 * Starts local ranks and resolves when all can serve. They get their assignment through this event loop.
 * With `options.workers`, resolves as soon as it is listening for them, at `workerAddress`.
 */
export async function startEngine(
  checkpoint: Checkpoint,
  asked: EngineOptions,
  logger: Logger,
): Promise<Engine & { workerAddress?: string }> {
  const { config } = checkpoint;
  const options = fitToModel(config, asked, logger);
  const { workers, dataParallelSize } = options;
  const devices = devicesFor(options);
  const shards = planShards(
    config,
    options.tensorParallelSize,
    options.decodeContextParallelSize,
    options.deterministic,
  );
  const capacity = capacityBeforeLoading(checkpoint, shards, { ...options, devices });
  const offloading = offloads(options) ? await offloadingFor(checkpoint, options) : undefined;
  const assignment = assignmentOf(config, options, offloading);
  const wanted = {
    devices,
    version: readManifest().version,
    // A worker that joins knows only its files.
    modelFingerprint: workers ? fingerprintOf({ ...checkpoint, config: withoutElAttention(config) }) : "",
  };

  const access = workers ?? { host: "127.0.0.1", port: 0, secret: randomBytes(32).toString("hex") };
  const server = new WorkerServer(access, logger, workers && assignment.collectiveTimeoutMs);
  const sharesPrefixes = offloading?.redisUrl && options.enablePrefixCaching;
  const prefixes = sharesPrefixes ? await openPrefixes(config, shards, offloading, logger) : undefined;
  // Nothing may be awaited between this and `serve`: a worker that found no service on the port would give up.
  const address = await server.listen().catch((error) => {
    prefixes?.close();
    throw error;
  });
  const planner = poolPlanner(checkpoint, shards, options, logger);
  const planPool = (ranks: Loaded[]) => {
    if (options.deterministic && prefixes && offloading) {
      prefixes.keyPrefix = deterministicKeyPrefix(offloading.sharedKeyPrefix, wanted.version, ranks[0].kernelForm);
    }
    return planner(ranks);
  };
  const parts = { shards, prefixes, planPool };
  const spec: GroupSpec = { ...wanted, assignment, encode: (message) => server.encode(message) };

  const makeFleet = (owner: ReplicaOwner) => {
    const makeReplica = (name: string) => new Replica(name, parts, owner, logger);
    if (workers) return new JoiningFleet(makeReplica, spec, dataParallelSize ?? Number.POSITIVE_INFINITY);
    const replicas = Array.from({ length: dataParallelSize ?? 1 }, (_, index) => makeReplica(`${index}`));
    const join = { ...wanted, modelPath: checkpoint.path, coordinator: address, secret: access.secret, hasGloo: false };
    return new LocalFleet(replicas, spec, join);
  };
  const release = async () => {
    prefixes?.close();
    await server.close();
  };
  const engine = new ClusterEngine(makeFleet, release, capacity, options, logger);
  try {
    engine.fleet.start();
    // The contract is read while the ranks boot.
    server.serve(engine.fleet);
  } catch (error) {
    await engine.close();
    throw error;
  }
  if (workers) return Object.assign(engine, { workerAddress: address });
  await untilStarted(engine);
  return engine;
}
