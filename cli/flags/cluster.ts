// Replicas, overload and recovery.
import type { Command } from "commander";
import { DEFAULT_QUEUE_DEPTH, DEFAULT_RECOVERY_TIMEOUT_SECONDS } from "../../coordinator/engine/engine.ts";
import { LONGEST_TIMEOUT_SECONDS, shutdownTimeoutOption } from "./ranks.ts";
import { integer, size } from "./values.ts";

export interface ClusterFlags {
  dataParallelSize?: number;
  maxNumQueuedReqs?: number;
  maxNumQueuedTokens?: number;
  recoveryTimeout: number;
  shutdownTimeout: number;
}

export function addClusterFlags(command: Command): Command {
  return command
    .option(
      "--data-parallel-size <replicas>",
      "replicas to start (default: 1), or the most that may join a coordinator (default: any); also -dp",
      integer(1, 1024),
    )
    .option(
      "--max-num-queued-reqs <count>",
      `most requests that wait or run (default: what the replicas run, plus ${DEFAULT_QUEUE_DEPTH})`,
      size(),
    )
    .option("--max-num-queued-tokens <tokens>", "refuse requests while so many prompt tokens wait", size())
    .option(
      "--recovery-timeout <seconds>",
      "how long requests wait when no replica is left",
      integer(0, LONGEST_TIMEOUT_SECONDS),
      DEFAULT_RECOVERY_TIMEOUT_SECONDS,
    )
    .addOption(shutdownTimeoutOption());
}
