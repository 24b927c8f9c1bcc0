import type { Logger } from "pino";
import { openCheckpoint } from "../common/checkpoint/open.ts";
import { blockSizeFor } from "../common/model/architectures/block-size.ts";
import { chooseElAttention, type ElAttentionOptions } from "../common/model/el-attention.ts";
import type { QueueOptions } from "./batches/open.ts";
import type { Engine, EngineOptions } from "./engine/engine.ts";
import { startEngine } from "./engine/start.ts";
import type { PolicyOptions } from "./generation/policies.ts";
import type { ServedModel } from "./generation/served-model.ts";
import { Tallies } from "./metrics/tallies.ts";
import { checkPortsAreFree, type ListenOptions } from "./ports.ts";
import type { TextOptions } from "./text/open.ts";

export interface ServerOptions
  extends ElAttentionOptions,
    EngineOptions,
    ListenOptions,
    PolicyOptions,
    QueueOptions,
    TextOptions {
  /** A GGUF file or a Hugging Face folder on this machine. */
  modelPath: string;
  servedModelName: string;
  logger: Logger;
}

export interface RunningServer {
  /** `http://host:port`, or `https://` */
  httpAddress: string;
  /** `host:port` */
  grpcAddress: string;
  /** `host:port`, when workers run apart. */
  workerAddress?: string;
  engine: Engine;
  model: ServedModel;
  /** Fails what is still running, stops listening and waits for the workers to exit. */
  close(): Promise<void>;
}

/**
 * Resolves once requests can be served or, if workers run apart, once it is listening for them.
 * A start that fails leaves no worker and no listener behind.
 */
export async function startServer(options: ServerOptions): Promise<RunningServer> {
  const { logger } = options;
  await checkPortsAreFree(options);
  const checkpoint = chooseElAttention(await openCheckpoint(options.modelPath), options);

  // The tokenizer and the API libraries are imported late, so that loading them overlaps with the workers' start.
  const starting = startEngine(checkpoint, options, logger);
  try {
    const opening = import("./text/open.ts").then(({ openTextModel }) => openTextModel(checkpoint, options));
    const [engine, text, policies, { serveApis }] = await Promise.all([
      starting,
      opening,
      Promise.all([import("./generation/policies.ts"), opening]).then(([{ openPolicies }, { tokenizer }]) =>
        openPolicies(checkpoint, tokenizer, options),
      ),
      import("./apis.ts"),
    ]);
    const tallies = new Tallies(checkpoint.config.contextLength);
    const model = { name: options.servedModelName, config: checkpoint.config, engine, text, policies, tallies };
    const blockSize = blockSizeFor(checkpoint.config, options.blockSize);
    const apis = await serveApis(model, { ...options, blockSize }, logger);
    const close = async () => {
      // In this order, running requests learn why they failed before their connections close.
      await engine.close().finally(apis.close);
    };
    return {
      httpAddress: apis.httpAddress,
      grpcAddress: apis.grpcAddress,
      workerAddress: engine.workerAddress,
      engine,
      model,
      close,
    };
  } catch (error) {
    const engine = await starting.catch(() => undefined);
    await engine?.close();
    throw error;
  }
}
