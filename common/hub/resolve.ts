import { existsSync } from "node:fs";
import { homedir } from "node:os";
import { resolve } from "node:path";
import { UserError } from "../errors.ts";
import { resolveDemo } from "./demo.ts";
import type { ProgressListener } from "./download.ts";

export interface ResolveOptions {
  onProgress?: ProgressListener;
  /** A branch, tag or commit of a hub model. Default: `main`. */
  revision?: string;
  /** Ask the hub whether the revision has moved, even if the model is cached. */
  update?: boolean;
  /** Of a Transformers repository, fetch only config.json. */
  configOnly?: boolean;
}

const HUB_ID = /^(\w[\w.-]*\/\w[\w.-]*)(?::(.+))?$/;
const FILE_ENDING = /\.(gguf|safetensors|json|bin)$/i;

/** The local path of `demo`, a GGUF file, a folder or a hub id, fetched first if need be. */
export async function resolveModel(spec: string, options: ResolveOptions = {}): Promise<string> {
  if (spec === "demo") return resolveDemo(options.onProgress);
  if (spec === "") throw new UserError("the model's name is empty");
  // A config file or a variable gets no tilde expansion from a shell.
  const path = resolve(spec.replace(/^~(?=\/)/, homedir));
  if (existsSync(path)) return path;

  const [, repository, quant] = HUB_ID.exec(spec) ?? [];
  if (!repository || FILE_ENDING.test(repository)) {
    throw new UserError(
      `no such file or folder: ${path} (a model is a GGUF file, a folder, a hub id org/name, or demo)`,
    );
  }
  return (await import("./repository.ts")).resolveRepository(repository, quant, options);
}
