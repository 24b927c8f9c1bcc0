import { isUtf8 } from "node:buffer";
import { readFile } from "node:fs/promises";
import { messageOf, UserError } from "./errors.ts";

const READ_FAILURES: Record<string, string> = {
  ENOENT: "there is no such file",
  ENOTDIR: "there is no such file",
  EISDIR: "it is a folder",
  EACCES: "permission denied",
};

const WINDOWS_1252_FROM_0X80 = "€\x81‚ƒ„…†‡ˆ‰Š‹Œ\x8dŽ\x8f\x90‘’“”•–—˜™š›œ\x9džŸ";
/** Shares of a file that prose stays under. */
const MOST_NON_ASCII = 0.3;
const MOST_CONTROLS = 0.01;

export function unreadable(path: string, error: unknown): UserError {
  const reason = READ_FAILURES[(error as NodeJS.ErrnoException).code ?? ""] ?? messageOf(error);
  return new UserError(`Cannot read ${path}: ${reason}`);
}

export function encodingOf(bytes: Buffer): string {
  if (bytes[0] === 0xff && bytes[1] === 0xfe) return "UTF-16LE";
  if (bytes[0] === 0xfe && bytes[1] === 0xff) return "UTF-16BE";
  // UTF-16 with no byte order mark shows in the zero half of its first character.
  if (bytes.length > 1 && bytes[0] !== 0 && bytes[1] === 0) return "UTF-16LE";
  if (bytes.length > 1 && bytes[0] === 0 && bytes[1] !== 0) return "UTF-16BE";
  return "UTF-8";
}

/** A UTF-8 or UTF-16 file's text, with no byte order mark and with LF line ends. */
export async function readTextFile(path: string): Promise<string> {
  return decodeText(await readBytes(path), path);
}

/** The same for prose, which may also be in Windows-1252 or Latin-1. A binary file is refused. */
export async function readProseFile(path: string): Promise<string> {
  const bytes = await readBytes(path);
  const isWestern = encodingOf(bytes) === "UTF-8" && !isUtf8(bytes) && looksWestern(bytes);
  const text = decodeText(isWestern ? Buffer.from(fromWindows1252(bytes)) : bytes, path);
  const controls = text.match(/[^\P{Cc}\s]/gu)?.length ?? 0;
  if (text.includes("\0") || controls > text.length * MOST_CONTROLS) throw new UserError(`${path} is not a text file`);
  return text;
}

/** Any bytes decode as Windows-1252, so this tells Western prose from other code pages and from damaged UTF-8. */
function looksWestern(bytes: Buffer): boolean {
  const latin = bytes.toString("latin1");
  const count = (pattern: RegExp) => latin.match(pattern)?.length ?? 0;
  const high = count(/[\x80-\xff]/g);
  const inUtf8Characters = 2 * count(/[\xc2-\xdf][\x80-\xbf]/g) + 3 * count(/[\xe0-\xef][\x80-\xbf]{2}/g);
  return high <= bytes.length * MOST_NON_ASCII && inUtf8Characters < high / 2;
}

/** Node 20's own decoder reads this encoding as Latin-1, which has no curly quotes or dashes. */
function fromWindows1252(bytes: Buffer): string {
  return bytes.toString("latin1").replace(/[\x80-\x9f]/g, (byte) => WINDOWS_1252_FROM_0X80[byte.charCodeAt(0) - 0x80]);
}

function readBytes(path: string): Promise<Buffer> {
  return readFile(path).catch((error) => {
    throw unreadable(path, error);
  });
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
