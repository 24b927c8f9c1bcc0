import { UserError } from "../errors.ts";
import { quoted } from "./settings.ts";
import { type StoredTensor, storedBytes, TENSOR_TYPES, type TensorType } from "./tensor.ts";

export function supportedType(file: string, tensorName: string, type: string): TensorType {
  if (Object.hasOwn(TENSOR_TYPES, type)) return type as TensorType;
  throw new UserError(
    `${file}: tensor ${quoted(tensorName)} has the unsupported type ${type}. ` +
      `Supported types: ${Object.keys(TENSOR_TYPES).join(", ")}`,
  );
}

export function tensorBytes({ type, shape }: StoredTensor): number {
  const values = shape.reduce((product, size) => product * size, 1);
  return storedBytes(type, values);
}

/** Native code trusts what passes here: rows are whole blocks, and every byte is in the file. */
export function checkPlacement(name: string, tensor: StoredTensor, fileSize: number): void {
  const { blockValues } = TENSOR_TYPES[tensor.type];
  const rowLength = tensor.shape.at(-1) ?? 1;
  if (rowLength % blockValues !== 0) {
    throw new UserError(
      `${tensor.file} is damaged: tensor ${quoted(name)} has rows of ${rowLength} values, ` +
        `but ${tensor.type} stores blocks of ${blockValues}`,
    );
  }
  const end = tensor.offset + tensorBytes(tensor);
  if (!Number.isSafeInteger(end) || end > fileSize) {
    throw new UserError(
      `${tensor.file} is truncated or damaged: tensor ${quoted(name)} ends at byte ${end}, ` +
        `but the file has ${fileSize} bytes. Download it again`,
    );
  }
}

export function addTensor(tensors: Map<string, StoredTensor>, name: string, tensor: StoredTensor): void {
  if (tensors.has(name)) throw new UserError(`${tensor.file}: the checkpoint holds tensor ${quoted(name)} twice`);
  tensors.set(name, tensor);
}
