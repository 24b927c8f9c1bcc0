import { existsSync, readdirSync, statSync } from "node:fs";
import { basename, dirname, join, resolve } from "node:path";
import { UserError } from "../errors.ts";
import { unreadable } from "../text-file.ts";
import { checkWeights } from "./check-weights.ts";
import type { Checkpoint } from "./checkpoint.ts";
import { type Description, describeCheckpoint, describeConfig, isFp8 } from "./description.ts";
import { readConfigFile, readFolderCheckpoint, weightFiles } from "./folder-checkpoint.ts";
import { partPath, readGgufCheckpoint } from "./gguf-checkpoint.ts";

/** Naming one of these files means its folder. */
const FOLDER_MEMBER = /^(config\.json|model(-\d+-of-\d+)?\.safetensors(\.index\.json)?)$/;

function listFolder(path: string): string[] | undefined {
  try {
    return statSync(path).isDirectory() ? readdirSync(path) : undefined;
  } catch (error) {
    throw unreadable(path, error);
  }
}

function locate(given: string): { kind: "file" | "folder"; path: string } {
  const path = resolve(given);
  const names = listFolder(path);
  if (!names) {
    return FOLDER_MEMBER.test(basename(path)) ? { kind: "folder", path: dirname(path) } : { kind: "file", path };
  }
  const ggufs = [...new Set(names.filter((name) => name.endsWith(".gguf")).map((name) => partPath(name, 0)))].sort();
  const hasSafetensors = names.some((name) => name.endsWith(".safetensors"));
  if (names.includes("config.json") && (hasSafetensors || ggufs.length === 0)) return { kind: "folder", path };
  if (ggufs.length === 1) return { kind: "file", path: join(path, ggufs[0]) };
  throw new UserError(
    ggufs.length === 0
      ? `${path} is not a model folder: it has no config.json and no GGUF file`
      : `${path} holds several GGUF files; name one of them: ${ggufs.join(", ")}`,
  );
}

/** Reads and checks the headers of a GGUF file or a Hugging Face folder, and none of the weights. */
export async function openCheckpoint(given: string): Promise<Checkpoint> {
  const { kind, path } = locate(given);
  const checkpoint = kind === "folder" ? await readFolderCheckpoint(path) : readGgufCheckpoint(path);
  checkWeights(checkpoint);
  return checkpoint;
}

/** Describes a checkpoint, or a config file whose weights are not all there or cannot be served. */
export async function openDescription(given: string): Promise<Description> {
  const { kind, path } = locate(given);
  if (kind === "file" && path.endsWith(".json")) return describeConfig(await readConfigFile(path));
  if (kind === "folder") {
    const files = await weightFiles(path);
    const settings = await readConfigFile(join(path, "config.json"));
    if (files.length === 0 || !files.every(existsSync) || isFp8(settings)) return describeConfig(settings);
  }
  return describeCheckpoint(await openCheckpoint(given));
}
