import type { ModelConfig } from "../config.ts";

const greatestDivisor = (a: number, b: number): number => (b === 0 ? a : greatestDivisor(b, a % b));

const sparseLayers = ({ layers }: ModelConfig) =>
  layers.flatMap(({ attention }) => (attention.kind === "native_sparse" ? [attention] : []));

/** NSA needs whole compressed entries in a block, and whole blocks in what it selects. */
export function suitsBlockSize(config: ModelConfig, blockSize: number): boolean {
  return sparseLayers(config).every(
    ({ compression, selection }) => blockSize % compression.stride === 0 && selection.block % blockSize === 0,
  );
}

/** `wanted` if it suits the model, and otherwise the largest size that can. */
export function blockSizeFor(config: ModelConfig, wanted: number): number {
  if (suitsBlockSize(config, wanted)) return wanted;
  return sparseLayers(config).reduce((size, { selection }) => greatestDivisor(selection.block, size), 0);
}
