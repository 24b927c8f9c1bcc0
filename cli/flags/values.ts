import { InvalidArgumentError } from "commander";

const UINT32_MAX = 2 ** 32 - 1;

export function integer(min: number, max = UINT32_MAX): (text: string) => number {
  return (text) => {
    const value = /^[-+]?\d+$/.test(text) ? Number(text) : Number.NaN;
    if (!(value >= min && value <= max))
      throw new InvalidArgumentError(`Expected a whole number from ${min} to ${max}.`);
    return value;
  };
}

export function decimal(text: string): number {
  if (text.trim() === "" || !Number.isFinite(Number(text))) throw new InvalidArgumentError("Expected a number.");
  return Number(text);
}

/** Kept as text, since a JavaScript number holds only 53 bits. */
export function int64(text: string): string {
  if (!/^[-+]?\d+$/.test(text) || BigInt.asIntN(64, BigInt(text)) !== BigInt(text)) {
    throw new InvalidArgumentError("Expected a whole number that fits in 64 signed bits.");
  }
  return BigInt(text).toString();
}

function scaleOf(suffix: string): bigint {
  if (suffix === "") return 1n;
  const binary = suffix.endsWith("iB") || /^[KMGT]$/.test(suffix);
  return (binary ? 1024n : 1000n) ** BigInt("kmgt".indexOf(suffix[0].toLowerCase()) + 1);
}

/** As in vLLM, `1k` is 1000 and `1K` is 1024. `1KB` and `1KiB` have their standard meanings. */
export function size(max = UINT32_MAX): (text: string) => number {
  return (text) => {
    const match = /^(\d+)(?:\.(\d+)(?=\D))?([kmgtKMGT](?:i?B)?)?$/.exec(text);
    const [, whole = "0", fraction = "", suffix = ""] = match ?? [];
    const value = Number((BigInt(whole + fraction) * scaleOf(suffix)) / 10n ** BigInt(fraction.length));
    if (value < 1 || value > max) {
      throw new InvalidArgumentError(`Expected a size from 1 to ${max}, such as 4096, 4k (4000) or 4K (4096).`);
    }
    return value;
  };
}

export function notBlank(text: string): string {
  if (text.trim() === "") throw new InvalidArgumentError("It is blank.");
  return text;
}

export function repeatable(text: string, earlier: string[] = []): string[] {
  return [...earlier, text];
}

/** Values with commas between them. A repeated flag adds to the list, and replaces only the default. */
export function listOf<T>(parse: (text: string) => T[], fallback?: T[]): (text: string, earlier?: T[]) => T[] {
  return (text, earlier = []) => {
    const values = text.split(",").flatMap((part) => parse(part.trim()));
    return [...new Set([...(earlier === fallback ? [] : earlier), ...values])];
  };
}

/** A value of a list, for `listOf`. */
export function checked(parse: (text: string) => number, isValid: (value: number) => boolean, expected: string) {
  return (text: string) => {
    if (!isValid(parse(text))) throw new InvalidArgumentError(`Expected ${expected}.`);
    return [parse(text)];
  };
}

/** Also takes a bare `host:port`, and the base URL of an OpenAI client, which ends in `/v1`. */
export function serverUrl(text: string): string {
  const full = text.includes("://") ? text : `http://${text}`;
  if (!/^https?:/i.test(full) || !URL.canParse(full)) {
    throw new InvalidArgumentError("Expected a URL such as http://127.0.0.1:8000.");
  }
  const { origin, pathname } = new URL(full);
  return origin + pathname.replace(/(\/v1)?\/*$/, "");
}
