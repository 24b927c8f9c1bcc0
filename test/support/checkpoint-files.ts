// Writes checkpoint files, sound or not, from the formats' specifications.
import { cpSync, readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { fileURLToPath } from "node:url";
import { expect } from "vitest";
import { UserError } from "../../common/errors.ts";
import { scratchFolder } from "./scratch-folder.ts";

export type GgufValue = string | number | boolean | string[] | number[];
export type GgufMetadata = Record<string, GgufValue | undefined>;

/** F32 zeros unless it says otherwise. `offset` overrides the true one. */
export interface GgufTensor {
  shape: number[];
  typeId?: number;
  values?: number[];
  offset?: number;
}

export const fixturePath = (name: string) => fileURLToPath(new URL(`../fixtures/${name}`, import.meta.url));
export const fixtureJson = (name: string) => JSON.parse(readFileSync(fixturePath(name), "utf8"));

export function copyOfFixture(name: string): string {
  const folder = scratchFolder();
  cpSync(fixturePath(name), folder, { recursive: true });
  return folder;
}

export function scratchFile(name: string, contents: string | Uint8Array, folder = scratchFolder()): string {
  writeFileSync(join(folder, name), contents);
  return join(folder, name);
}

/** A key set to undefined is removed. */
export function patchJson(folder: string, name: string, changes: object): string {
  const path = join(folder, name);
  writeFileSync(path, JSON.stringify({ ...JSON.parse(readFileSync(path, "utf8")), ...changes }));
  return folder;
}

/** The message of the UserError that `attempt` must end in. */
export async function refusal(attempt: Promise<unknown>): Promise<string> {
  const error = await attempt.then(
    () => "no error",
    (reason) => reason,
  );
  expect(error).toBeInstanceOf(UserError);
  return error.message;
}

const bytesOf = (array: ArrayBufferView) => Buffer.from(array.buffer);
const uint32 = (value: number) => bytesOf(Uint32Array.of(value));
export const uint64 = (value: number) => bytesOf(BigUint64Array.of(BigInt(value)));
const sized = (text: string) => Buffer.concat([uint64(Buffer.byteLength(text)), Buffer.from(text)]);
const padded = (bytes: Buffer) => Buffer.concat([bytes], Math.ceil(bytes.length / 32) * 32);

function encodeValue(value: GgufValue): Buffer[] {
  if (typeof value === "string") return [uint32(8), sized(value)];
  if (typeof value === "boolean") return [uint32(7), Buffer.of(Number(value))];
  if (typeof value === "number") {
    return Number.isInteger(value) ? [uint32(4), uint32(value)] : [uint32(6), bytesOf(Float32Array.of(value))];
  }
  const [type, items] =
    typeof value[0] === "number"
      ? [6, bytesOf(Float32Array.from(value as number[]))]
      : [8, Buffer.concat((value as string[]).map(sized))];
  return [uint32(9), uint32(type), uint64(value.length), items];
}

export function ggufBytes(metadata: GgufMetadata, tensors: Record<string, GgufTensor | undefined> = {}): Buffer {
  const keys = Object.entries(metadata).filter((entry): entry is [string, GgufValue] => entry[1] !== undefined);
  const table: Buffer[] = [];
  const data: Buffer[] = [];
  for (const [name, tensor] of Object.entries(tensors)) {
    if (!tensor) continue;
    const { shape, typeId = 0, values = [], offset = Buffer.concat(data).length } = tensor;
    const stored = new Float32Array(shape.reduce((product, size) => product * size));
    stored.set(values);
    table.push(sized(name), uint32(shape.length), ...shape.toReversed().map(uint64), uint32(typeId), uint64(offset));
    data.push(padded(bytesOf(stored)));
  }
  const start = [Buffer.from("GGUF"), uint32(3), uint64(data.length), uint64(keys.length)];
  const pairs = keys.flatMap(([key, value]) => [sized(key), ...encodeValue(value)]);
  return Buffer.concat([padded(Buffer.concat([...start, ...pairs, ...table])), ...data]);
}

type SafetensorsTable = Record<string, { dtype: string; shape: number[]; data_offsets: number[] }>;

export function editSafetensors(path: string, edit: (table: SafetensorsTable) => void): void {
  const bytes = readFileSync(path);
  const dataStart = 8 + bytes.readUInt32LE();
  const table = JSON.parse(bytes.toString("utf8", 8, dataStart));
  edit(table);
  writeFileSync(path, Buffer.concat([sized(JSON.stringify(table)), bytes.subarray(dataStart)]));
}
