import { once } from "node:events";
import { join } from "node:path";
import { createInterface } from "node:readline";
import { packageRoot } from "../../common/installation.ts";
import { timeCompletion } from "./client.ts";
import { readReplica } from "./cluster.ts";
import { residentBytes } from "./process-memory.ts";
import type { Contestant, RankMemory, Server } from "./server.ts";
import { type Started, startProcess } from "./server-process.ts";

const SPECULATION = { method: "ngram", num_speculative_tokens: 4, prompt_lookup_max: 4, prompt_lookup_min: 2 };
const UNSET = ["CONFIG", "API_KEY", "API_KEY_FILE", "SSL_CERTFILE", "SSL_KEYFILE", "SSL_CA_CERTS", "SSL_CERT_REQS"];

async function memoryOf(address: string): Promise<RankMemory[]> {
  const { ranks } = await readReplica(address);
  return Promise.all(
    ranks.map(async ({ rank, pid, weight_bytes, pool_bytes }) => ({
      rank,
      peak_resident_bytes: await residentBytes(pid, "peak"),
      weight_bytes,
      pool_bytes,
    })),
  );
}

/** Serves on free loopback ports, with no key or TLS, until it is stopped or this process ends. */
export async function startHeadshard(
  model: string,
  flags: string[],
  variables: NodeJS.ProcessEnv = {},
): Promise<Started<{ http: string; grpc: string; model: string }>> {
  const command = [
    ...[process.execPath, join(packageRoot, "bin", "headshard.js"), "serve", model, "--json", "--log-level=warn"],
    ...["--host=127.0.0.1", "--port=0", "--grpc-port=0", ...flags],
  ];
  // Other variables pass through, so that a setting can be tried without a flag for it.
  const env = { ...process.env, ...Object.fromEntries(UNSET.map((name) => [`HEADSHARD_${name}`, ""])), ...variables };
  const started = await startProcess(command, env, async (stdout, signal) => {
    const [line] = await once(createInterface(stdout), "line", { signal });
    return JSON.parse(line);
  });
  started.stderr.on("data", (bytes) => process.stderr.write(bytes));
  return started;
}

export function headshard(
  modelPath: string,
  ranks: number,
  threads: number,
  { speculates = false, deterministic = false, flags = [] as string[] } = {},
): Contestant {
  const serveFlags = [
    ...["--enable-prefix-caching", `--tensor-parallel-size=${ranks}`, `--threads=${threads}`, ...flags],
    ...(deterministic ? ["--deterministic"] : []),
    ...(speculates ? [`--speculative-config=${JSON.stringify(SPECULATION)}`] : []),
  ];
  const start = async (): Promise<Server> => {
    const { ready, secondsUntilReady, stop } = await startHeadshard(modelPath, serveFlags, {
      HEADSHARD_SPECULATIVE_CONFIG: "",
      HEADSHARD_DETERMINISTIC: "",
    });
    return {
      address: ready.http,
      secondsUntilReady,
      complete: (completion) => timeCompletion(ready.http, completion, { model: ready.model }),
      memory: () => memoryOf(ready.http),
      stop,
    };
  };
  const count = (amount: number, noun: string) => `${amount} ${noun}${amount === 1 ? "" : "s"}`;
  const features = `${speculates ? ", speculating" : ""}${deterministic ? ", deterministic" : ""}`;
  const settings = `${count(ranks, "rank")} of ${count(threads, "thread")}${features}`;
  return { program: "headshard", settings, start };
}
