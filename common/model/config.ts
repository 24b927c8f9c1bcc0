export interface RopeConfig {
  /** Radians per position for each rotated pair, rounded to float32. */
  frequencies: number[];
  /** Channel m pairs with m + 1 (interleaved) or with m + half the rotated width. */
  pairing: "interleaved" | "halves";
}

/** A decoder, whatever family or file format it came from. */
export interface ModelConfig {
  family: string;
  vocabularySize: number;
  hiddenSize: number;
  layerCount: number;
  queryHeads: number;
  cacheHeads: number;
  headSize: number;
  mlpSize: number;
  normEpsilon: number;
  contextLength: number;
  rope: RopeConfig;
  tiedEmbeddings: boolean;
  /** Biases on the query, key and value projections. */
  attentionBias: boolean;
  attentionOutputBias: boolean;
  mlpBias: boolean;
}
