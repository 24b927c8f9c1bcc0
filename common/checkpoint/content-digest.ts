import { createHash } from "node:crypto";
import { createReadStream } from "node:fs";
import { mkdir, readFile, realpath, stat, writeFile } from "node:fs/promises";
import { dirname, join } from "node:path";
import { cacheDirectory } from "../installation.ts";
import type { Checkpoint } from "./checkpoint.ts";

const sha256 = (text: string) => createHash("sha256").update(text).digest("hex");

/** Reading a large model takes minutes, so the cache remembers the digest of a file that has not changed. */
async function digestOfFile(file: string): Promise<string> {
  const { size, mtimeNs, ctimeNs } = await stat(file, { bigint: true });
  const memo = join(cacheDirectory(), "digests", sha256(`${await realpath(file)} ${size} ${mtimeNs} ${ctimeNs}`));
  const known = await readFile(memo, "utf8").catch(() => "");
  if (/^[0-9a-f]{64}$/.test(known)) return known;
  const hash = createHash("sha256");
  for await (const bytes of createReadStream(file, { highWaterMark: 2 ** 22 })) hash.update(bytes);
  const digest = hash.digest("hex");
  // A cache that cannot be written costs only time.
  await mkdir(dirname(memo), { recursive: true })
    .then(() => writeFile(memo, digest))
    .catch(() => {});
  return digest;
}

/** Of every byte of the weights. A fingerprint takes samples, and so may miss a change to a few rows. */
export async function contentDigestOf({ tensors }: Checkpoint): Promise<string> {
  const files = new Set(Array.from(tensors.values(), ({ file }) => file));
  return sha256((await Promise.all([...files].map(digestOfFile))).sort().join());
}
