import { Command } from "commander";
import { UserError } from "../common/errors.ts";
import type { ElAttentionOptions } from "../common/model/el-attention.ts";
import { DETERMINISM_NEEDS_CPU } from "../common/ranks/settings.ts";
import type { QueueOptions } from "../coordinator/batches/open.ts";
import { DEFAULT_GPU_MEMORY_UTILIZATION, type SpeculativeConfig } from "../coordinator/engine/engine.ts";
import type { PolicyOptions } from "../coordinator/generation/policies.ts";
import type { RunningServer, ServerOptions } from "../coordinator/server.ts";
import type { TextOptions } from "../coordinator/text/open.ts";
import { checkDriver, chooseDevice } from "./device-choice.ts";
import { type AccessFlags, addAccessFlags, readAccess, type ServerAccess } from "./flags/access.ts";
import { batchedTokensOption, blockSizeOption } from "./flags/blocks.ts";
import { addChatFlags } from "./flags/chat.ts";
import { addClusterFlags, type ClusterFlags } from "./flags/cluster.ts";
import {
  addModelFlags,
  addShardingFlags,
  elAttentionOption,
  fetchModel,
  type ModelFlags,
  precisionOf,
  type ShardingFlags,
} from "./flags/model.ts";
import { addOffloadingFlags, type OffloadingFlags } from "./flags/offloading.ts";
import { addPolicyFlags } from "./flags/policies.ts";
import { queueOption } from "./flags/queue.ts";
import {
  type DeviceFlag,
  deviceOption,
  fraction,
  logLevelOption,
  threadsOption,
  timeoutOption,
} from "./flags/ranks.ts";
import { speculativeConfig } from "./flags/speculative-config.ts";
import { integer, notBlank, repeatable, size } from "./flags/values.ts";

/** The launcher's way to build the worker and the addon, and one further module, if they are missing or stale. */
export type BuildRanks = (extra?: "cuda" | "gloo") => Promise<void>;

export interface ServeFlags
  extends AccessFlags,
    ClusterFlags,
    ElAttentionOptions,
    ModelFlags,
    ShardingFlags,
    OffloadingFlags,
    PolicyOptions,
    QueueOptions,
    TextOptions {
  host: string;
  port: number;
  grpcPort: number;
  servedModelName?: string;
  device: DeviceFlag;
  threads?: number;
  collectiveTimeout: number;
  gpuMemoryUtilization: number;
  maxModelLen?: number;
  maxNumSeqs: number;
  maxNumBatchedTokens: number;
  blockSize: number;
  kvCacheMemoryBytes?: number;
  enablePrefixCaching: boolean;
  speculativeConfig?: SpeculativeConfig;
  logLevel: string;
  json?: boolean;
}

const CLOSE_DEADLINE_MS = 15_000;

export function addServeFlags(
  command: Command,
  defaults: { model?: string; ranks: number; logLevel: string; device?: DeviceFlag },
): Command {
  const port = integer(0, 65_535);
  addClusterFlags(addShardingFlags(addModelFlags(command, defaults.model), defaults.ranks));
  addAccessFlags(command);
  addChatFlags(command);
  return addOffloadingFlags(addPolicyFlags(command, "dense"))
    .option("--host <host>", "address to listen on", notBlank, "127.0.0.1")
    .option("--port <port>", "HTTP port; 0 picks a free one", port, 8000)
    .option("--grpc-port <port>", "gRPC port; 0 picks a free one", port, 50_051)
    .option("--served-model-name <name>", "the model's name in the APIs (default: as given)", notBlank)
    .addOption(deviceOption(defaults.device))
    .addOption(threadsOption())
    .addOption(timeoutOption("longest wait of a rank for the others"))
    .option("--max-model-len <tokens>", "longest prompt plus reply (default: the model's context)", size())
    .option("--max-num-seqs <count>", "most sequences in a batch", size(), 256)
    .addOption(batchedTokensOption())
    .addOption(blockSizeOption())
    .addOption(elAttentionOption())
    .option("--kv-cache-memory-bytes <bytes>", "KV pool of each rank", size(Number.MAX_SAFE_INTEGER))
    .option(
      "--gpu-memory-utilization <fraction>",
      "share of each GPU's memory to use, which sizes the KV pool",
      fraction,
      DEFAULT_GPU_MEMORY_UTILIZATION,
    )
    .option("--enable-prefix-caching", "reuse the KV of prompts that begin alike", true)
    .option("--no-enable-prefix-caching", "compute every prompt afresh")
    .option(
      "--speculative-config <json>",
      'guess tokens from earlier text, as in {"method": "ngram", "num_speculative_tokens": 4}',
      speculativeConfig,
    )
    .option("--policy-artifact <file>", "a file from `calibrate --out`; may be repeated", repeatable)
    .addOption(queueOption())
    .addOption(logLevelOption(defaults.logLevel))
    .option("--json", "print the addresses as one line of JSON");
}

/** SIGTERM lets the running requests finish first. */
function closeOnSignals(server: RunningServer, drainSeconds: number, logger: ServerOptions["logger"]): void {
  let closing = false;
  const close = async () => {
    // Under npm, one Ctrl-C arrives twice.
    if (closing) return;
    closing = true;
    setTimeout(() => process.exit(1), CLOSE_DEADLINE_MS);
    await server.close();
    process.exit(0);
  };
  const drain = async () => {
    logger.info(`stopping: running requests have ${drainSeconds} s to finish`);
    await server.engine.drain(1000 * drainSeconds);
    await close();
  };
  process.on("SIGINT", close).on("SIGTERM", drain);
}

/** Starts a server that runs until a signal closes it. */
export async function runServer(
  flags: ServeFlags,
  options: Pick<ServerOptions, "modelPath" | "logger" | "devices" | "workers"> & ServerAccess,
): Promise<RunningServer> {
  const { startServer } = await import("../coordinator/server.ts");
  const servedModelName = flags.servedModelName ?? flags.model;
  const server = await startServer({ ...flags, ...options, servedModelName, ...precisionOf(flags) });
  closeOnSignals(server, flags.shutdownTimeout, options.logger);
  return server;
}

/** Starts a server and its ranks. */
export async function startServing(flags: ServeFlags, buildRanks: BuildRanks): Promise<RunningServer> {
  // A missing driver is reported before a long download, and a mistyped name before a long compilation.
  if (flags.deterministic && flags.device === "cuda") throw new UserError(DETERMINISM_NEEDS_CPU);
  checkDriver(flags.device);
  const access = await readAccess(flags);
  const modelPath = await fetchModel(flags);
  const ranks = flags.tensorParallelSize * (flags.dataParallelSize ?? 1);
  const { device, explanation } = await chooseDevice(flags.deterministic ? "cpu" : flags.device, ranks, buildRanks);
  await buildRanks();
  const logger = (await import("./logger.ts")).createLogger(flags.logLevel);
  if (explanation) logger.info(explanation);
  if (flags.deterministic && flags.device === "auto") logger.info("--device auto chose the CPU, for --deterministic");
  return runServer(flags, { ...access, modelPath, logger, devices: [device] });
}

export function printAddresses(server: RunningServer, flags: ServeFlags): void {
  const { httpAddress: http, grpcAddress: grpc, workerAddress: workers } = server;
  const model = flags.servedModelName ?? flags.model;
  const lines = [`Serving ${model}`, `  HTTP  ${http}`, `  gRPC  ${grpc}${flags.sslCertfile ? " (TLS)" : ""}`];
  lines.push(`Open the console at ${http.replace(/\/\/(0\.0\.0\.0|\[::\]):/, "//localhost:")}/`);
  if (workers) lines.push(`Workers join at ${workers}`);
  console.log(flags.json ? JSON.stringify({ http, grpc, model, workers }) : lines.join("\n"));
}

export function serveCommand(buildRanks: BuildRanks): Command {
  return addServeFlags(new Command("serve"), { ranks: 1, logLevel: "info" })
    .description("serve a model over HTTP and gRPC")
    .action(async (_model, flags: ServeFlags) => printAddresses(await startServing(flags, buildRanks), flags));
}
