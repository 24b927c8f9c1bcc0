import { open } from "node:fs/promises";
import type { Checkpoint } from "../../common/checkpoint/checkpoint.ts";
import { type StoredTensor, storedBytes } from "../../common/checkpoint/tensor.ts";
import { UserError } from "../../common/errors.ts";
import type { DenseMlp, GroupedAttention, ModelConfig } from "../../common/model/config.ts";
import type { Arithmetic } from "./arithmetic.ts";
import { Dense } from "./dense.ts";

const VALUES_PER_READ = 1 << 22;

/** A checkpoint that can be converted. */
export interface Source extends Checkpoint {
  config: Omit<ModelConfig, "layers"> & { layers: { attention: GroupedAttention; mlp: DenseMlp }[] };
}

function obstacles(config: ModelConfig): string[] {
  const attentions = config.layers.map(({ attention }) => attention);
  const otherKind = attentions.find(({ kind }) => kind !== "grouped")?.kind;
  const found = [
    otherKind && `${otherKind} attention, not plain keys and values`,
    attentions.some((one) => one.kind === "grouped" && one.headNorms) && "a norm on each query and key head",
    attentions.some((one) => one.kind === "grouped" && one.composed) && "a norm on each head's output",
    config.learnedPositions && "learned positions",
    config.layerNorms && "LayerNorm",
    attentions.some(({ window }) => window) && "a sliding window",
    config.layers.some(({ mlp }) => mlp.kind === "experts") && "a mixture of experts",
    config.outputNorms && "norms on the outputs of attention and the MLP",
    config.activation !== "silu" && `the ${config.activation} activation`,
    (config.embeddingScale !== 1 || config.normOffset !== 0) && "scaled embeddings or offset norm gains",
  ];
  return found.filter((obstacle) => typeof obstacle === "string");
}

export function asSource(checkpoint: Checkpoint): Source {
  const found = obstacles(checkpoint.config);
  if (found.length === 0) return checkpoint as Source;
  throw new UserError(
    `this ${checkpoint.config.family} model cannot be converted: it has ${found.join("; ")}. ` +
      "Serve it as it is, or convert a Llama, Mistral or Qwen2 model",
  );
}

const columnsOf = ({ shape }: StoredTensor) => shape[shape.length - 1];

/** A tensor's bytes, some rows at a time. A vector is one row. */
export async function* storedRows(tensor: StoredTensor): AsyncGenerator<Uint8Array> {
  const rows = tensor.shape.length > 1 ? tensor.shape[0] : 1;
  const rowBytes = storedBytes(tensor.type, columnsOf(tensor));
  const rowsPerRead = Math.ceil(VALUES_PER_READ / columnsOf(tensor));
  const file = await open(tensor.file);
  try {
    for (let row = 0; row < rows; row += rowsPerRead) {
      const bytes = new Uint8Array(Math.min(rowsPerRead, rows - row) * rowBytes);
      for (let filled = 0; filled < bytes.length; ) {
        const position = tensor.offset + row * rowBytes + filled;
        const { bytesRead } = await file.read(bytes, filled, bytes.length - filled, position);
        if (bytesRead === 0) throw new UserError(`${tensor.file} was cut short while it was being read`);
        filled += bytesRead;
      }
      yield bytes;
    }
  } finally {
    await file.close();
  }
}

/** Holds any one part of these tensors. */
export const roomForRows = (tensors: Iterable<StoredTensor>) =>
  new Float32Array(VALUES_PER_READ + Math.max(...Array.from(tensors, columnsOf)));

/** With `room`, each part takes the place of the last, which spares the garbage collector. */
export async function* decodedRows(
  arithmetic: Arithmetic,
  tensor: StoredTensor,
  room?: Float32Array,
): AsyncGenerator<Dense> {
  const columns = columnsOf(tensor);
  for await (const bytes of storedRows(tensor)) {
    yield await arithmetic.decode(tensor.type, bytes.length / storedBytes(tensor.type, columns), columns, bytes, room);
  }
}

export async function readTensor(arithmetic: Arithmetic, tensor: StoredTensor): Promise<Dense> {
  const parts: Dense[] = [];
  for await (const part of decodedRows(arithmetic, tensor)) parts.push(part);
  return parts.length === 1 ? parts[0] : Dense.stack(parts);
}
