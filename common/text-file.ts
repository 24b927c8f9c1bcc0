import { readFile } from "node:fs/promises";
import { messageOf, UserError } from "./errors.ts";

const READ_FAILURES: Record<string, string> = {
  ENOENT: "there is no such file",
  ENOTDIR: "there is no such file",
  EISDIR: "it is a folder",
  EACCES: "permission denied",
};

export function unreadable(path: string, error: unknown): UserError {
  const reason = READ_FAILURES[(error as NodeJS.ErrnoException).code ?? ""] ?? messageOf(error);
  return new UserError(`Cannot read ${path}: ${reason}`);
}

function encodingOf(bytes: Buffer): string {
  if (bytes[0] === 0xff && bytes[1] === 0xfe) return "UTF-16LE";
  if (bytes[0] === 0xfe && bytes[1] === 0xff) return "UTF-16BE";
  // UTF-16 with no byte order mark shows in the zero half of its first character.
  if (bytes.length > 1 && bytes[0] !== 0 && bytes[1] === 0) return "UTF-16LE";
  if (bytes.length > 1 && bytes[0] === 0 && bytes[1] !== 0) return "UTF-16BE";
  return "UTF-8";
}

/** A UTF-8 or UTF-16 file's text, with no byte order mark and with LF line ends. */
export async function readTextFile(path: string): Promise<string> {
  const bytes = await readFile(path).catch((error) => {
    throw unreadable(path, error);
  });
  return decodeText(bytes, path);
}

export function decodeText(bytes: Buffer, source: string): string {
  const encoding = encodingOf(bytes);
  try {
    return new TextDecoder(encoding, { fatal: true }).decode(bytes).replace(/\r\n?/g, "\n");
  } catch {
    throw new UserError(`${source} is not valid ${encoding} text; save it as UTF-8`);
  }
}

export async function readJsonFile(path: string): Promise<unknown> {
  const text = await readTextFile(path);
  try {
    return JSON.parse(text);
  } catch (error) {
    throw new UserError(`${path} is not valid JSON: ${messageOf(error).replace(/\s+/g, " ")}`);
  }
}
