import type { Checkpoint } from "../../common/checkpoint/checkpoint.ts";
import type { LayerConfig } from "../../common/model/config.ts";
import type { EngineOptions } from "../../coordinator/engine/engine.ts";

const DEMO_LAYER: LayerConfig = {
  attention: {
    kind: "grouped",
    headSize: 64,
    scale: 1 / 8,
    rope: { frequencies: [[]], pairing: "halves", amplitude: 1 },
    bias: false,
    outputBias: false,
    headNorms: false,
  },
  mlp: { kind: "dense", size: 1536, bias: false },
};

/** The demo model's shape, with one tensor standing for 100 MB of weights and no file behind it. */
export const shapeOnlyCheckpoint: Checkpoint = {
  path: "shape-only.gguf",
  format: "gguf",
  config: {
    family: "llama",
    vocabularySize: 49152,
    hiddenSize: 576,
    queryHeads: 9,
    cacheHeads: 3,
    layers: Array(30).fill(DEMO_LAYER),
    contextLength: 8192,
    activation: "silu",
    normEpsilon: 1e-5,
    normOffset: 0,
    outputNorms: false,
    embeddingScale: 1,
    tiedEmbeddings: true,
  },
  tensors: new Map([["weights", { type: "F16", shape: [5000, 10_000], file: "shape-only.gguf", offset: 0 }]]),
};

export function engineOptions(overrides: Partial<EngineOptions> = {}): EngineOptions {
  const limits = { maxNumSeqs: 16, maxNumBatchedTokens: 64, blockSize: 16 };
  return {
    tensorParallelSize: 1,
    decodeContextParallelSize: 1,
    exact: false,
    enablePrefixCaching: true,
    ...limits,
    ...overrides,
  };
}
