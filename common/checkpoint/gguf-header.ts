// @huggingface/gguf decodes every array: over 200 ms and 30 MB in each worker for a 49K vocabulary, which workers
// never use. This reader steps over arrays and decodes them on request.
import { UserError } from "../errors.ts";
import { FileCursor } from "./file-cursor.ts";
import { refuseStandIn, wrongFormat } from "./foreign-file.ts";
import { quoted, Settings } from "./settings.ts";

export interface GgufTensorEntry {
  name: string;
  typeId: number;
  /** Outermost first. */
  shape: number[];
  /** From the start of the file. Not yet checked against its end. */
  offset: number;
}

export interface GgufHeader {
  path: string;
  fileSize: number;
  metadata: Settings;
  entries: GgufTensorEntry[];
}

const STRING = 8;
const ARRAY = 9;
const SCALARS: Record<number, { size: number; read(bytes: Buffer): number | boolean }> = {
  0: { size: 1, read: (bytes) => bytes.readUInt8() },
  1: { size: 1, read: (bytes) => bytes.readInt8() },
  2: { size: 2, read: (bytes) => bytes.readUInt16LE() },
  3: { size: 2, read: (bytes) => bytes.readInt16LE() },
  4: { size: 4, read: (bytes) => bytes.readUInt32LE() },
  5: { size: 4, read: (bytes) => bytes.readInt32LE() },
  6: { size: 4, read: (bytes) => bytes.readFloatLE() },
  7: { size: 1, read: (bytes) => bytes[0] !== 0 },
  10: { size: 8, read: (bytes) => Number(bytes.readBigUInt64LE()) },
  11: { size: 8, read: (bytes) => Number(bytes.readBigInt64LE()) },
  12: { size: 8, read: (bytes) => bytes.readDoubleLE() },
};

const MOST_KEYS = 1 << 16;
const MOST_TENSORS = 1 << 18;
const MOST_ITEMS = 1 << 24;
const MOST_DIMENSIONS = 4;
const LONGEST_NAME = 1 << 16;
const LONGEST_STRING = 1 << 26;
const DEEPEST_ARRAY = 8;

/** Where an array's items lie in the file. */
class SkippedArray {
  constructor(
    readonly itemType: number,
    readonly length: number,
    readonly offset: number,
  ) {}

  toJSON(): string {
    return `a list of ${this.length}`;
  }
}

function readCount(cursor: FileCursor, limit: number, what: string): number {
  const count = cursor.uint64();
  if (count > limit) throw cursor.damaged(`its header claims ${count} ${what}, and the limit is ${limit}`);
  return count;
}

function readString(cursor: FileCursor, limit = LONGEST_STRING): string {
  return cursor.text(readCount(cursor, limit, "bytes in one string"));
}

function scalarOf(cursor: FileCursor, type: number): (typeof SCALARS)[number] {
  if (!SCALARS[type]) throw cursor.damaged(`its header has a value of unknown type ${type}`);
  return SCALARS[type];
}

function skipArray(cursor: FileCursor, depth: number): SkippedArray {
  if (depth > DEEPEST_ARRAY) throw cursor.damaged("its header nests arrays too deeply");
  const itemType = cursor.uint32();
  const array = new SkippedArray(itemType, readCount(cursor, MOST_ITEMS, "items in one array"), cursor.position);
  if (itemType === STRING) cursor.skipSized(array.length);
  else if (itemType === ARRAY) for (let index = 0; index < array.length; index++) skipArray(cursor, depth + 1);
  else cursor.skip(array.length * scalarOf(cursor, itemType).size);
  return array;
}

function readValue(cursor: FileCursor, type: number): unknown {
  if (type === STRING) return readString(cursor);
  if (type === ARRAY) return skipArray(cursor, 1);
  const { size, read } = scalarOf(cursor, type);
  return read(cursor.bytes(size));
}

function checkSignature(cursor: FileCursor): void {
  refuseStandIn(cursor);
  if (cursor.opening().toString("latin1", 0, 4) !== "GGUF") throw wrongFormat(cursor, "GGUF");
  cursor.skip(4);
  const version = cursor.uint32();
  if (version === 2 || version === 3) return;
  const kind = version > 0 && version % 2 ** 24 === 0 ? "big-endian GGUF" : `GGUF version ${version}`;
  throw new UserError(`${cursor.path} is ${kind}; only little-endian versions 2 and 3 are supported`);
}

function readEntry(cursor: FileCursor): GgufTensorEntry {
  const name = readString(cursor, LONGEST_NAME);
  const dimensions = cursor.uint32();
  if (dimensions > MOST_DIMENSIONS) throw cursor.damaged(`tensor ${quoted(name)} claims ${dimensions} dimensions`);
  const shape = Array.from({ length: dimensions }, () => cursor.uint64()).reverse();
  return { name, shape, typeId: cursor.uint32(), offset: cursor.uint64() };
}

export function readGgufHeader(path: string): GgufHeader {
  return FileCursor.over(path, (cursor) => {
    checkSignature(cursor);
    const tensorCount = readCount(cursor, MOST_TENSORS, "tensors");
    const keyCount = readCount(cursor, MOST_KEYS, "metadata keys");
    const pairs = Array.from({ length: keyCount }, () => [
      readString(cursor, LONGEST_NAME),
      readValue(cursor, cursor.uint32()),
    ]);
    const metadata = new Settings(path, Object.fromEntries(pairs));
    const entries = Array.from({ length: tensorCount }, () => readEntry(cursor));
    const alignment = metadata.integer("general.alignment", 1, 1 << 24, 32);
    const dataStart = Math.ceil(cursor.position / alignment) * alignment;
    for (const entry of entries) {
      if (entry.offset % alignment !== 0) {
        throw cursor.damaged(`the offset of tensor ${quoted(entry.name)} is not a multiple of ${alignment}`);
      }
      entry.offset += dataStart;
    }
    return { path, fileSize: cursor.size, metadata, entries };
  });
}

function arrayAt(metadata: Settings, key: string, items: string, fits: (itemType: number) => boolean): SkippedArray {
  return metadata.checked(key, `a list of ${items}`, (value) => value instanceof SkippedArray && fits(value.itemType));
}

function readItems<T>(metadata: Settings, array: SkippedArray): T[] {
  return FileCursor.over(metadata.file, (cursor) => {
    cursor.skip(array.offset);
    return Array.from({ length: array.length }, () => readValue(cursor, array.itemType) as T);
  });
}

export function readStrings(metadata: Settings, key: string): string[] {
  const array = arrayAt(metadata, key, "strings", (type) => type === STRING);
  return readItems(metadata, array);
}

export function readNumbers(metadata: Settings, key: string): number[] {
  const array = arrayAt(metadata, key, "numbers", (type) => type in SCALARS);
  return readItems(metadata, array);
}
