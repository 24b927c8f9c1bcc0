import { type StoredTensor, TENSOR_TYPES, type TensorType } from "../../common/checkpoint/tensor.ts";
import type { AttentionConfig } from "../../common/model/config.ts";
import type { Arithmetic } from "./arithmetic.ts";
import { attentionPrefix } from "./heads.ts";
import { type FloatType, SafetensorsWriter } from "./safetensors-writer.ts";
import { decodedRows, roomForRows, type Source, storedRows } from "./source.ts";
import type { ConvertedLayer } from "./targets/layer.ts";

/** The type to write for values that come from tensors of the given types. */
export type TypeRule = (...sources: TensorType[]) => FloatType;

/** With none asked for, floats keep their type, and other values get the least that the conversion needs. */
export function typeRule(asked: FloatType | undefined, lossless: boolean): TypeRule {
  return (first, ...others) => {
    const isOneFloatType = TENSOR_TYPES[first].blockValues === 1 && others.every((type) => type === first);
    return asked ?? (isOneFloatType ? (first as FloatType) : lossless ? "F32" : "BF16");
  };
}

export interface WeightsJob {
  source: Source;
  arithmetic: Arithmetic;
  typeOf: TypeRule;
  convertLayer(layer: number): Promise<ConvertedLayer>;
  onProgress(share: number): void;
}

export interface WrittenWeights {
  attentions: AttentionConfig[];
  /** That of the embedding. */
  mainType: FloatType;
}

const ATTENTION_TENSOR = /^model\.layers\.\d+\.self_attn\./;

/** Holds one layer's attention in memory, and a few rows of any other tensor. */
export async function writeWeights(path: string, job: WeightsJob): Promise<WrittenWeights> {
  const { source, arithmetic, typeOf } = job;
  const { layers, cacheHeads } = source.config;
  const named = (matches: (name: string) => boolean) => [...source.tensors].filter(([name]) => matches(name));
  const attentions: AttentionConfig[] = [];
  const room = roomForRows(source.tensors.values());

  async function copy(writer: SafetensorsWriter, tensors: [string, StoredTensor][]): Promise<void> {
    for (const [name, tensor] of tensors) {
      if (ATTENTION_TENSOR.test(name)) continue;
      const type = typeOf(tensor.type);
      await writer.add(
        name,
        type,
        tensor.shape,
        type === tensor.type ? storedRows(tensor) : decodedRows(arithmetic, tensor, room),
      );
    }
  }

  async function writeAttention(writer: SafetensorsWriter, layer: number): Promise<void> {
    const prefix = attentionPrefix(layer);
    const typeOfKind = (kind: string) => {
      const types = named((name) => name.startsWith(prefix) && name.endsWith(kind)).map(([, { type }]) => type);
      return types.length > 0 ? typeOf(...types) : typeOf("F32");
    };
    const { attention, tensors } = await job.convertLayer(layer);
    for (const { name, shape, blocks } of tensors) {
      await writer.add(prefix + name, typeOfKind(shape.length > 1 ? ".weight" : ".bias"), shape, blocks);
    }
    attentions.push(attention);
  }

  // A layer gains at most an up-projection for each cache head, and biases.
  const mostTensors = source.tensors.size + layers.length * (2 * cacheHeads + 6);
  const written = await SafetensorsWriter.write(path, mostTensors, async (writer) => {
    job.onProgress(0);
    await copy(
      writer,
      named((name) => !name.startsWith("model.layers.")),
    );
    for (const layer of layers.keys()) {
      await writeAttention(writer, layer);
      await copy(
        writer,
        named((name) => name.startsWith(`model.layers.${layer}.`)),
      );
      job.onProgress((layer + 1) / layers.length);
    }
  });
  return { attentions, mainType: written.get("model.embed_tokens.weight")?.type as FloatType };
}
