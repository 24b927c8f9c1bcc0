import { randomUUID } from "node:crypto";
import { existsSync } from "node:fs";
import { link, mkdir, readFile, realpath, rename, writeFile } from "node:fs/promises";
import { homedir } from "node:os";
import { dirname, join } from "node:path";
import { UserError } from "../errors.ts";
import { cacheDirectory } from "../installation.ts";
import { readJsonFile } from "../text-file.ts";
import { download, type Expected, sizeOf } from "./download.ts";
import { CONFIG, chooseGguf, descriptiveFiles, hasSafetensors, SHARD_INDEX, SINGLE_WEIGHTS } from "./file-choice.ts";
import { describeFile, fetchFile, fetchListing, isOffline, type Listing } from "./hub-client.ts";
import type { ResolveOptions } from "./resolve.ts";

const folderName = (repository: string) => `models--${repository.replace("/", "--")}`;

function readListing(path: string): Promise<Listing | undefined> {
  return readFile(path, "utf8")
    .then(JSON.parse)
    .catch(() => undefined);
}

async function saveListing(path: string, listing: Listing): Promise<void> {
  const partial = `${path}.${randomUUID()}`;
  await mkdir(dirname(path), { recursive: true });
  await writeFile(partial, JSON.stringify(listing));
  await rename(partial, path);
}

/** Saves a second download of what Transformers or vLLM already fetched, if it lies on the same file system. */
async function adoptFromHuggingFaceCache(repository: string, commit: string, file: Expected, path: string) {
  const { HF_HUB_CACHE, HF_HOME, XDG_CACHE_HOME } = process.env;
  const home = HF_HOME || join(XDG_CACHE_HOME || join(homedir(), ".cache"), "huggingface");
  const theirs = join(HF_HUB_CACHE || join(home, "hub"), folderName(repository), "snapshots", commit, file.name);
  if (file.size === 0 || (await sizeOf(theirs)) !== file.size) return;
  await mkdir(dirname(path), { recursive: true })
    .then(async () => link(await realpath(theirs), path))
    .catch(() => {});
}

async function shardNames(indexPath: string): Promise<string[]> {
  const index = (await readJsonFile(indexPath)) as { weight_map?: Record<string, string> } | null;
  if (!index?.weight_map) throw new UserError(`${indexPath} has no weight_map`);
  return [...new Set(Object.values(index.weight_map))];
}

async function fetchModelFiles(
  repository: string,
  quant: string | undefined,
  { commit, files }: Listing,
  snapshot: string,
  options: ResolveOptions,
): Promise<string> {
  const fetchOne = async (name: string) => {
    const listed = files.find((candidate) => candidate.name === name);
    if (!listed) throw new UserError(`${repository} lacks ${name}`);
    const path = join(snapshot, name);
    if (existsSync(path)) return path;
    const { size } = listed;
    const file = typeof size === "number" ? { ...listed, size } : await describeFile(repository, commit, name);
    await adoptFromHuggingFaceCache(repository, commit, file, path);
    await download(path, file, (headers) => fetchFile(repository, commit, name, headers), options.onProgress);
    return path;
  };
  const names = files.map(({ name }) => name);
  if (quant || !hasSafetensors(names)) {
    const parts = chooseGguf(repository, names, quant);
    for (const name of parts) await fetchOne(name);
    return join(snapshot, parts[0]);
  }
  if (options.configOnly) return dirname(await fetchOne(CONFIG));

  for (const name of descriptiveFiles(names)) await fetchOne(name);
  const weights = names.includes(SINGLE_WEIGHTS) ? [SINGLE_WEIGHTS] : await shardNames(await fetchOne(SHARD_INDEX));
  for (const name of weights) await fetchOne(name);
  return snapshot;
}

/** A hub model in the cache. The hub is asked only for what the cache lacks, unless `options.update` is set. */
export async function resolveRepository(
  repository: string,
  quant: string | undefined,
  options: ResolveOptions,
): Promise<string> {
  const revision = options.revision ?? "main";
  const folder = join(cacheDirectory(), "models", folderName(repository));
  const listingPath = join(folder, "revisions", `${encodeURIComponent(revision)}.json`);
  const fetchAll = (listing: Listing) =>
    fetchModelFiles(repository, quant, listing, join(folder, listing.commit), options);

  const cached = await readListing(listingPath);
  if (cached && (!options.update || isOffline())) return fetchAll(cached);

  const listing = await fetchListing(repository, revision).catch((error) => {
    if (cached || !(error instanceof UserError)) throw error;
    throw new UserError(`${repository} is not a file or folder here, and ${error.message}`);
  });
  const path = await fetchAll(listing);
  // Saved last, so that a failed update leaves the earlier commit in use.
  await saveListing(listingPath, listing);
  return path;
}
