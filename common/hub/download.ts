import { createHash } from "node:crypto";
import { createReadStream, createWriteStream, existsSync } from "node:fs";
import { rename, rm, stat } from "node:fs/promises";
import { pipeline } from "node:stream/promises";
import { messageOf, UserError } from "../errors.ts";
import { withFileLock } from "../file-lock.js";

export interface Progress {
  name: string;
  bytes: number;
  totalBytes: number;
}

export type ProgressListener = (progress: Progress) => void;

export interface Expected {
  name: string;
  size: number;
  sha256?: string;
}

const RESPONSE_TIMEOUT_MS = 30_000;

/** The cause of a failed `fetch`, whose own message says nothing. */
export function networkCause(error: unknown): string {
  const cause = (error as { cause?: NodeJS.ErrnoException }).cause;
  return cause?.message || cause?.code || messageOf(error);
}

export type Manner = Pick<RequestInit, "method" | "redirect">;

/** The answer's headers must come in time. Credentials in the address become basic authentication. */
export async function request(
  address: string | URL,
  headers: Record<string, string> = {},
  manner: Manner = {},
): Promise<Response> {
  const url = new URL(address);
  const credentials = url.username && `${decodeURIComponent(url.username)}:${decodeURIComponent(url.password)}`;
  const basic = credentials && { authorization: `Basic ${Buffer.from(credentials).toString("base64")}` };
  url.username = url.password = "";
  const controller = new AbortController();
  const timer = setTimeout(() => controller.abort(new Error("no answer in time")), RESPONSE_TIMEOUT_MS);
  try {
    return await fetch(url, { ...manner, headers: { ...basic, ...headers }, signal: controller.signal });
  } catch (error) {
    throw new UserError(`cannot reach ${url.origin} (${networkCause(error)})`);
  } finally {
    clearTimeout(timer);
  }
}

export async function sizeOf(path: string): Promise<number> {
  return (await stat(path).catch(() => undefined))?.size ?? 0;
}

async function isIntact(path: string, { size, sha256 }: Expected): Promise<boolean> {
  if ((await sizeOf(path)) !== size) return false;
  if (!sha256) return true;
  const hash = createHash("sha256");
  for await (const chunk of createReadStream(path)) hash.update(chunk);
  return hash.digest("hex") === sha256;
}

/** Makes `path` exist, whole and checked, or not at all. One process at a time gets to `write` it. */
export async function createOnce(
  path: string,
  expected: Expected,
  write: (partialPath: string) => Promise<void>,
): Promise<void> {
  if (existsSync(path)) return;
  const create = async () => {
    if (existsSync(path)) return;
    const partial = `${path}.partial`;
    await write(partial);
    if (!(await isIntact(partial, expected))) {
      await rm(partial, { force: true });
      throw new UserError(`${expected.name} arrived damaged: its size or SHA-256 is not the expected one`);
    }
    await rename(partial, path);
  };
  await withFileLock(path, create).catch((error: NodeJS.ErrnoException) => {
    if (!error.syscall) throw error;
    throw new UserError(`cannot store ${expected.name} (${error.message}); HEADSHARD_CACHE_DIR sets the folder`);
  });
}

/** Downloads to `path`, going on from where an earlier try stopped. `get` throws unless the server agrees. */
export function download(
  path: string,
  expected: Expected,
  get: (headers: Record<string, string>) => Promise<Response>,
  onProgress?: ProgressListener,
): Promise<void> {
  const { name, size } = expected;
  return createOnce(path, expected, async (partial) => {
    const held = await sizeOf(partial);
    if (held > 0 && held >= size) return;
    const response = await get(held > 0 ? { range: `bytes=${held}-` } : {});
    const resumed = response.status === 206;
    async function* counted() {
      let bytes = resumed ? held : 0;
      try {
        for await (const chunk of response.body ?? []) {
          bytes += chunk.length;
          yield chunk;
          if (bytes > size) return;
          onProgress?.({ name, bytes, totalBytes: size });
        }
      } catch (error) {
        throw new UserError(`the download of ${name} broke off (${networkCause(error)}); try again to resume it`);
      }
    }
    await pipeline(counted, createWriteStream(partial, { flags: resumed ? "a" : "w" }));
  });
}
