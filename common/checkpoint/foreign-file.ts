import { UserError } from "../errors.ts";
import { readJsonFile } from "../text-file.ts";
import { FileCursor } from "./file-cursor.ts";

/** What failed downloads leave in a file's place. */
const STAND_INS: [RegExp, string][] = [
  [/^$/, "is empty. Download it again"],
  [/^version https:\/\/git-lfs/, "is a Git LFS pointer, not the file itself. Run `git lfs pull` in its repository"],
  [/^(\xef\xbb\xbf)?\s*<(!doctype|html|head|\?xml)/i, "is a web page, not the file itself. Download the raw file"],
];

const OTHER_FORMATS: [RegExp, string][] = [
  [/^GGUF/, "a GGUF file"],
  [/^(lmgg|fmgg|tjgg)/, "a GGML file, the format before GGUF"],
  [/^(PK.{28}.*\.pkl|\x80.\x8a)/s, "a PyTorch pickle"],
  [/^PK/, "a zip archive"],
  [/^.\x8b/s, "a gzip archive"],
  [/^.{8}\{"/s, "a safetensors file, which is opened by naming the folder that holds it and its config.json"],
];

function recognise(cursor: FileCursor, kinds: [RegExp, string][]): string | undefined {
  const opening = cursor.opening().toString("latin1");
  return kinds.find(([pattern]) => pattern.test(opening))?.[1];
}

export function refuseStandIn(cursor: FileCursor): void {
  const problem = recognise(cursor, STAND_INS);
  if (problem) throw new UserError(`${cursor.path} ${problem}`);
}

export function wrongFormat(cursor: FileCursor, expected: string): UserError {
  const actual = recognise(cursor, OTHER_FORMATS);
  return new UserError(`${cursor.path} is not a ${expected} file${actual ? `: it looks like ${actual}` : ""}`);
}

/** One of a model folder's JSON files. */
export async function readModelJson(path: string): Promise<unknown> {
  FileCursor.over(path, refuseStandIn);
  return readJsonFile(path);
}
