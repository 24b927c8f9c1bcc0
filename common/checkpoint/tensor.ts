/** How each supported type stores a run of values: `blockValues` of them in `blockBytes`. */
export const TENSOR_TYPES = {
  F32: { blockValues: 1, blockBytes: 4 },
  F16: { blockValues: 1, blockBytes: 2 },
  BF16: { blockValues: 1, blockBytes: 2 },
  Q8_0: { blockValues: 32, blockBytes: 34 },
  Q4_0: { blockValues: 32, blockBytes: 18 },
  Q4_1: { blockValues: 32, blockBytes: 20 },
  Q5_0: { blockValues: 32, blockBytes: 22 },
  Q5_1: { blockValues: 32, blockBytes: 24 },
  IQ4_NL: { blockValues: 32, blockBytes: 18 },
  Q4_K: { blockValues: 256, blockBytes: 144 },
  Q5_K: { blockValues: 256, blockBytes: 176 },
  Q6_K: { blockValues: 256, blockBytes: 210 },
} as const;

export type TensorType = keyof typeof TENSOR_TYPES;

/** Where a tensor lies. Readers check that all its bytes are inside the file. */
export interface StoredTensor {
  type: TensorType;
  /** Outermost first, as in PyTorch: a matrix is [outputs, inputs]. */
  shape: number[];
  file: string;
  offset: number;
  /** Set for a matrix of floats that is stored transposed: its columns are runs, this many values apart. */
  columnStride?: number;
}

/** The bytes of `values` consecutive values, which must be whole blocks. */
export function storedBytes(type: TensorType, values: number): number {
  const { blockValues, blockBytes } = TENSOR_TYPES[type];
  return (values / blockValues) * blockBytes;
}
