import { existsSync } from "node:fs";
import { UserError } from "../errors.ts";
import type { GgufModel, NamedTensor } from "../families/family.ts";
import { familyOfGguf } from "../families/registry.ts";
import type { Checkpoint } from "./checkpoint.ts";
import { FileCursor } from "./file-cursor.ts";
import { type GgufHeader, readGgufHeader } from "./gguf-header.ts";
import { addTensor, checkPlacement, supportedType } from "./placement.ts";
import type { StoredTensor } from "./tensor.ts";

/** By ggml's type number. The unsupported ones are here so that a refusal can name them. */
const TYPE_NAMES = `F32 F16 Q4_0 Q4_1 Q4_2 Q4_3 Q5_0 Q5_1 Q8_0 Q8_1 Q2_K Q3_K Q4_K Q5_K Q6_K Q8_K IQ2_XXS IQ2_XS IQ3_XXS
  IQ1_S IQ4_NL IQ3_S IQ2_S IQ4_XS I8 I16 I32 I64 F64 IQ1_M BF16 Q4_0_4_4 Q4_0_4_8 Q4_0_8_8 TQ1_0 TQ2_0 IQ4_NL_4_4
  IQ4_NL_4_8 IQ4_NL_8_8 MXFP4`.split(/\s+/);

const PART_SUFFIX = /-\d{5}(-of-\d{5}\.gguf)$/;

/** The name of part `index` of the split file that `path` belongs to. A whole file is its own first part. */
export function partPath(path: string, index: number): string {
  return path.replace(PART_SUFFIX, `-${String(index + 1).padStart(5, "0")}$1`);
}

/** The headers of all the files of a model, given any one of them. */
function readParts(path: string): GgufHeader[] {
  const given = readGgufHeader(path);
  const count = given.metadata.integer("split.count", 0, 99_999, 1);
  if (count <= 1) return [given];
  if (!PART_SUFFIX.test(path)) {
    throw new UserError(`${path} is one of ${count} parts, whose names must end like -00001-of-0000N.gguf`);
  }
  return Array.from({ length: count }, (_, index) => {
    const part = partPath(path, index);
    if (!existsSync(part)) throw new UserError(`${part} is missing: it is part ${index + 1} of ${count} of the model`);
    const header = part === path ? given : readGgufHeader(part);
    if (header.metadata.get("split.no") !== index || header.metadata.get("split.count") !== count) {
      throw new UserError(`${part} is not part ${index + 1} of ${count}, as its name says`);
    }
    return header;
  });
}

function locateTensors(parts: GgufHeader[]): Map<string, StoredTensor> {
  const tensors = new Map<string, StoredTensor>();
  for (const { path, fileSize, entries } of parts) {
    for (const { name, typeId, shape, offset } of entries) {
      const type = supportedType(path, name, TYPE_NAMES[typeId] ?? `number ${typeId}`);
      const tensor = { type, shape, file: path, offset };
      checkPlacement(name, tensor, fileSize);
      addTensor(tensors, name, tensor);
    }
  }
  return tensors;
}

function takeVector(tensors: Map<string, StoredTensor>, name: string, length: number): number[] | undefined {
  const tensor = tensors.get(name);
  if (!tensor) return undefined;
  if (tensor.type !== "F32" || tensor.shape.join() !== String(length)) {
    throw new UserError(`${tensor.file}: ${name} must be F32 [${length}], not ${tensor.type} [${tensor.shape}]`);
  }
  tensors.delete(name);
  return FileCursor.over(tensor.file, (cursor) => {
    cursor.skip(tensor.offset);
    return Array.from({ length }, () => cursor.bytes(4).readFloatLE());
  });
}

/** A name that the family does not know stays as it is, to be refused with the other unused tensors. */
function huggingFaceName(name: string, modules: ReadonlyMap<string, string>): string {
  const [, layer, module, kind] = /^(?:blk\.(\d+)\.)?(\w+)\.(weight|bias)$/.exec(name) ?? [];
  const mapped = modules.get(layer === undefined ? module : `blk.N.${module}`);
  return mapped ? `${mapped.replace(".N.", `.${layer}.`)}.${kind}` : name;
}

export function readGgufCheckpoint(path: string): Checkpoint {
  const parts = readParts(path);
  const { metadata, path: firstPart } = parts[0];
  const family = familyOfGguf(metadata);
  const stored = locateTensors(parts);
  const model: GgufModel = {
    settings: metadata.under(family.architecture),
    shapeOf: (name) => stored.get(name)?.shape,
    takeVector: (name, length) => takeVector(stored, name, length),
  };
  const config = family.read(model);
  const tensors = new Map<string, StoredTensor>();
  for (const [name, tensor] of stored) {
    const named: NamedTensor = [huggingFaceName(name, family.modules), tensor];
    for (const weight of family.unpack?.(named, config, model.settings) ?? [named]) addTensor(tensors, ...weight);
  }
  return { path: firstPart, format: "gguf", config, tensors };
}
