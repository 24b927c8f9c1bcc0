import { randomUUID } from "node:crypto";
import type { UntypedServiceImplementation } from "@grpc/grpc-js";
import type { Logger } from "pino";
import { readManifest } from "../../../common/installation.ts";
import type * as vllm from "../../../proto/generated/vllm/control.ts";
import type { EngineOptions } from "../../engine/engine.ts";
import type { ServedModel } from "../../generation/served-model.ts";
import { unary } from "../calls.ts";
import type { RunningCalls } from "./running-calls.ts";

/** The flags that `Control` reports. */
export interface ReportedSettings
  extends Pick<
    EngineOptions,
    "tensorParallelSize" | "decodeContextParallelSize" | "blockSize" | "maxNumSeqs" | "maxNumBatchedTokens"
  > {
  reasoningParser?: string;
  toolCallParser?: string;
}

export function vllmControl(
  model: ServedModel,
  calls: RunningCalls,
  settings: ReportedSettings,
  logger: Logger,
): UntypedServiceImplementation {
  const identity = { engineVersion: readManifest().version, apiVersion: "vllm", instanceId: randomUUID() };
  return {
    GetServerInfo: unary<vllm.GetServerInfoRequest, vllm.ServerInfo>(logger, async () => {
      const replicas = model.engine.status();
      return {
        ...identity,
        parallelism: {
          tensorParallelSize: settings.tensorParallelSize,
          pipelineParallelSize: 1,
          dataParallelSize: replicas.length,
          dataParallelSizeLocal: replicas.length,
          dataParallelRank: 0,
          decodeContextParallelSize: settings.decodeContextParallelSize,
          worldSize: String(settings.tensorParallelSize),
        },
        maxModelLen: model.engine.maxModelLen,
        kvBlockSize: settings.blockSize,
        effectiveAttentionBlockSize: String(settings.blockSize),
        totalKvBlocks: String(replicas.reduce((total, { poolBlocks }) => total + poolBlocks, 0)),
        maxRunningRequests: String(settings.maxNumSeqs),
        maxBatchedTokens: String(settings.maxNumBatchedTokens),
        maxLoras: 0,
        rlCapabilities: null,
      };
    }),

    GetModelInfo: unary<vllm.GetModelInfoRequest, vllm.ModelInfo>(logger, async () => ({
      modelId: model.name,
      servedModelName: model.name,
      servedModelAliases: [],
      supportsTextInput: true,
      supportsTokenIdsInput: true,
      supportsLora: false,
      supportsMultimodal: false,
      reasoningParser: settings.reasoningParser ?? "",
      toolCallParser: settings.toolCallParser ?? "",
    })),

    Abort: unary<vllm.AbortRequest, vllm.AbortResponse>(logger, async ({ requestIds }) => {
      for (const id of requestIds) calls.abort(id);
      return {};
    }),
  };
}
