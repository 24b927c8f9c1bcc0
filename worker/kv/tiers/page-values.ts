// Pages as Redis holds them.
import * as zlib from "node:zlib";
import { PAGE_FORMAT, PRIVATE_KEY_PREFIX } from "../../../common/redis/page-keys.ts";

/** The format's version and the CRC-32 of the page, in four bytes each. */
const HEADER_BYTES = 8;
export const KEYS_PER_COMMAND = 128;

export function encodePage(page: Uint8Array): Buffer {
  const value = Buffer.allocUnsafe(HEADER_BYTES + page.length);
  value.writeUInt32LE(PAGE_FORMAT, 0);
  value.writeUInt32LE(zlib.crc32(page), 4);
  value.set(page, HEADER_BYTES);
  return value;
}

export function decodePage(value: Buffer, pageBytes: number): Buffer | undefined {
  if (value.length !== HEADER_BYTES + pageBytes || value.readUInt32LE(0) !== PAGE_FORMAT) return undefined;
  const page = value.subarray(HEADER_BYTES);
  return zlib.crc32(page) === value.readUInt32LE(4) ? page : undefined;
}

export function inBatches<Item>(items: readonly Item[], size = KEYS_PER_COMMAND): Item[][] {
  return Array.from({ length: Math.ceil(items.length / size) }, (_, batch) =>
    items.slice(batch * size, (batch + 1) * size),
  );
}

export const isPrivateKey = (key: string) => key.startsWith(PRIVATE_KEY_PREFIX);
