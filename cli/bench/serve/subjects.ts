// The servers that a benchmark measures, one after another.
import { readCredentials } from "../../flags/access.ts";
import { fetchModel } from "../../flags/model.ts";
import type { BuildRanks } from "../../serve.ts";
import { readReplicas } from "../cluster.ts";
import { startHeadshard } from "../headshard.ts";
import type { Backend, ServeBenchFlags } from "./command.ts";
import { grpcTarget } from "./grpc-target.ts";
import { httpTarget } from "./http-target.ts";
import type { Forwarded } from "./serve-flags.ts";
import type { Target } from "./target.ts";

/** A running server has only a name: its address. */
export interface Layout {
  server: string;
  tensor_parallel_size?: number;
  data_parallel_size?: number;
  devices?: string[];
}

export interface Subject {
  layout: Layout;
  backend: Backend;
  target: Target;
  /** Absent for whichever model the server lists first. */
  model?: string;
}

export async function* runningServer(flags: ServeBenchFlags): AsyncGenerator<Subject> {
  const { apiKey, tls } = await readCredentials(flags);
  const grpcTls = tls ?? (flags.tls ? {} : undefined);
  const addresses = { openai: flags.baseUrl, grpc: flags.address };
  for (const backend of flags.backend ?? (["openai", "grpc"] as const)) {
    const address = addresses[backend];
    if (!address) continue;
    const target =
      backend === "grpc" ? grpcTarget(address, { apiKey, tls: grpcTls }) : httpTarget(address, { apiKey, tls });
    yield { layout: { server: address }, backend, target, model: flags.servedModelName ?? flags.model };
  }
}

/** Each server runs alone, and is stopped before the next one starts. */
export async function* startedServers(
  flags: ServeBenchFlags,
  forwarded: Forwarded,
  buildRanks: BuildRanks,
): AsyncGenerator<Subject> {
  const modelPath = await fetchModel(flags);
  await buildRanks();
  const common = [...forwarded.flags, `--served-model-name=${flags.servedModelName ?? flags.model}`];
  for (const replicas of flags.dataParallelSize) {
    for (const ranks of flags.tensorParallelSize) {
      const server = `TP${ranks} DP${replicas}`;
      console.error(`Starting ${server}`);
      const sizes = [`--tensor-parallel-size=${ranks}`, `--data-parallel-size=${replicas}`];
      const { ready, stop } = await startHeadshard(modelPath, [...common, ...sizes], forwarded.variables);
      try {
        const devices = (await readReplicas(ready.http)).flatMap(({ ranks }) => ranks.map((rank) => rank.device_name));
        const layout = { server, tensor_parallel_size: ranks, data_parallel_size: replicas, devices };
        for (const backend of flags.backend ?? (["openai"] as const)) {
          yield {
            layout,
            backend,
            target: backend === "grpc" ? grpcTarget(ready.grpc) : httpTarget(ready.http),
          };
        }
      } finally {
        await stop();
      }
    }
  }
}
