import { FileCursor } from "./file-cursor.ts";
import { refuseStandIn, wrongFormat } from "./foreign-file.ts";
import { checkPlacement, supportedType, tensorBytes } from "./placement.ts";
import { isRecord, quoted } from "./settings.ts";
import type { StoredTensor } from "./tensor.ts";

/** The format's own limit. */
const LONGEST_HEADER = 100_000_000;

function isSizeList(value: unknown): value is number[] {
  return Array.isArray(value) && value.every((size) => Number.isSafeInteger(size) && size >= 0);
}

function readTable(cursor: FileCursor): Record<string, unknown> {
  refuseStandIn(cursor);
  if (cursor.opening().toString("latin1", 8, 9) !== "{") throw wrongFormat(cursor, "safetensors");
  const length = cursor.uint64();
  if (length > LONGEST_HEADER) throw cursor.damaged(`it claims a header of ${length} bytes`);
  const text = cursor.text(length);
  try {
    return JSON.parse(text);
  } catch {
    throw cursor.damaged("its header is not valid JSON");
  }
}

function locate(cursor: FileCursor, name: string, entry: unknown): StoredTensor {
  const { dtype, shape, data_offsets: span } = isRecord(entry) ? entry : ({} as Record<string, unknown>);
  if (typeof dtype !== "string" || !isSizeList(shape) || !isSizeList(span) || span.length !== 2) {
    throw cursor.damaged(`tensor ${quoted(name)} lacks a valid dtype, shape or data_offsets`);
  }
  const type = supportedType(cursor.path, name, dtype);
  const tensor = { type, shape, file: cursor.path, offset: cursor.position + span[0] };
  if (tensorBytes(tensor) !== span[1] - span[0]) {
    throw cursor.damaged(`tensor ${quoted(name)} spans ${span[1] - span[0]} bytes, which is not ${type} [${shape}]`);
  }
  checkPlacement(name, tensor, cursor.size);
  return tensor;
}

export function readSafetensorsHeader(path: string, skips = (_name: string) => false): [string, StoredTensor][] {
  return FileCursor.over(path, (cursor) =>
    Object.entries(readTable(cursor))
      .filter(([name]) => name !== "__metadata__" && !skips(name))
      .map(([name, entry]) => [name, locate(cursor, name, entry)]),
  );
}
