import type { Checkpoint } from "../../common/checkpoint/checkpoint.ts";
import type { EngineOptions } from "../../coordinator/engine/engine.ts";

/** The demo model's shape, with one tensor standing for 100 MB of weights and no file behind it. */
export const shapeOnlyCheckpoint: Checkpoint = {
  path: "shape-only.gguf",
  format: "gguf",
  config: {
    family: "llama",
    vocabularySize: 49152,
    hiddenSize: 576,
    layerCount: 30,
    queryHeads: 9,
    cacheHeads: 3,
    headSize: 64,
    mlpSize: 1536,
    normEpsilon: 1e-5,
    contextLength: 8192,
    rope: { frequencies: [], pairing: "halves" },
    tiedEmbeddings: true,
    attentionBias: false,
    attentionOutputBias: false,
    mlpBias: false,
  },
  tensors: new Map([["weights", { type: "F16", shape: [5000, 10_000], file: "shape-only.gguf", offset: 0 }]]),
};

export function engineOptions(overrides: Partial<EngineOptions> = {}): EngineOptions {
  const limits = { maxNumSeqs: 16, maxNumBatchedTokens: 64, blockSize: 16 };
  return { tensorParallelSize: 1, exact: false, enablePrefixCaching: true, ...limits, ...overrides };
}
