import { Command, Option } from "commander";
import type { SpeculativeConfig } from "../coordinator/engine/engine.ts";
import type { RunningServer } from "../coordinator/server.ts";
import { batchedTokensOption, blockSizeOption } from "./flags/blocks.ts";
import { addModelFlags, addShardingFlags, fetchModel, type ModelFlags, type ShardingFlags } from "./flags/model.ts";
import { speculativeConfig } from "./flags/speculative-config.ts";
import { integer, notBlank, size } from "./flags/values.ts";

/** The launcher's way to build the worker and the addon, if they are missing or stale. */
export type BuildRanks = () => Promise<void>;

export interface ServeFlags extends ModelFlags, ShardingFlags {
  host: string;
  port: number;
  grpcPort: number;
  apiKey?: string;
  servedModelName?: string;
  chatTemplate?: string;
  threads?: number;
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

const LOG_LEVELS = ["trace", "debug", "info", "warn", "error", "silent"];
const CLOSE_DEADLINE_MS = 15_000;

export function addServeFlags(
  command: Command,
  defaults: { model?: string; ranks: number; logLevel: string },
): Command {
  const port = integer(0, 65_535);
  return addShardingFlags(addModelFlags(command, defaults.model), defaults.ranks)
    .option("--host <host>", "address to listen on", notBlank, "127.0.0.1")
    .option("--port <port>", "HTTP port; 0 picks a free one", port, 8000)
    .option("--grpc-port <port>", "gRPC port; 0 picks a free one", port, 50_051)
    .option("--api-key <key>", "key that clients must send as a bearer token", notBlank)
    .option("--served-model-name <name>", "the model's name in the APIs (default: as given)", notBlank)
    .option("--chat-template <template>", "Jinja chat template: a file, or its text", notBlank)
    .addOption(new Option("--device <device>", "where the ranks compute").choices(["auto", "cpu"]).default("auto"))
    .option("--threads <count>", "compute threads per rank (default: the cores, shared among ranks)", integer(1, 1024))
    .option("--max-model-len <tokens>", "longest prompt plus reply (default: the model's context)", size())
    .option("--max-num-seqs <count>", "most sequences in a batch", size(), 256)
    .addOption(batchedTokensOption())
    .addOption(blockSizeOption())
    .option("--kv-cache-memory-bytes <bytes>", "KV pool of each rank", size(Number.MAX_SAFE_INTEGER))
    .option("--enable-prefix-caching", "reuse the KV of prompts that begin alike", true)
    .option("--no-enable-prefix-caching", "compute every prompt afresh")
    .option(
      "--speculative-config <json>",
      'guess tokens from earlier text, as in {"method": "ngram", "num_speculative_tokens": 4}',
      speculativeConfig,
    )
    .addOption(new Option("--log-level <level>", "logs go to stderr").choices(LOG_LEVELS).default(defaults.logLevel))
    .option("--json", "print the addresses as one line of JSON");
}

function closeOnSignals(server: RunningServer): void {
  let closing = false;
  const close = async () => {
    // Under npm, one Ctrl-C arrives twice.
    if (closing) return;
    closing = true;
    setTimeout(() => process.exit(1), CLOSE_DEADLINE_MS);
    await server.close();
    process.exit(0);
  };
  process.on("SIGINT", close).on("SIGTERM", close);
}

/** Starts a server that runs until a signal closes it. */
export async function startServing(flags: ServeFlags, buildRanks: BuildRanks): Promise<RunningServer> {
  // The model comes first, so that a mistyped name is reported before a long compilation.
  const modelPath = await fetchModel(flags);
  await buildRanks();
  const [{ startServer }, { createLogger }] = await Promise.all([
    import("../coordinator/server.ts"),
    import("./logger.ts"),
  ]);
  const server = await startServer({
    ...flags,
    modelPath,
    servedModelName: flags.servedModelName ?? flags.model,
    exact: flags.dtype === "float32",
    logger: createLogger(flags.logLevel),
  });
  closeOnSignals(server);
  return server;
}

export function printAddresses({ httpAddress: http, grpcAddress: grpc }: RunningServer, flags: ServeFlags): void {
  const model = flags.servedModelName ?? flags.model;
  console.log(
    flags.json ? JSON.stringify({ http, grpc, model }) : `Serving ${model}\n  HTTP  ${http}\n  gRPC  ${grpc}`,
  );
}

export function serveCommand(buildRanks: BuildRanks): Command {
  return addServeFlags(new Command("serve"), { ranks: 1, logLevel: "info" })
    .description("serve a model over HTTP and gRPC")
    .action(async (_model, flags: ServeFlags) => printAddresses(await startServing(flags, buildRanks), flags));
}
