import { UserError } from "../errors.ts";

export function isRecord(value: unknown): value is Record<string, unknown> {
  return typeof value === "object" && value !== null && !Array.isArray(value);
}

/** A value from a file, short enough for a one-line message. */
export function quoted(value: unknown): string {
  const text = typeof value === "number" ? String(value) : String(JSON.stringify(value));
  return text.length > 100 ? `${text.slice(0, 100)}...` : text;
}

/**
 * Checked access to a config's or a GGUF header's values. Null counts as absent, and a key with no fallback is required.
 * Every worker reads these at start, where loading a schema library would cost more than the whole header.
 */
export class Settings {
  private readonly values: Record<string, unknown>;

  constructor(
    readonly file: string,
    values: unknown,
    private readonly prefix = "",
  ) {
    if (!isRecord(values)) throw this.error(`expected a JSON object, not ${quoted(values)}`);
    this.values = values;
  }

  error(problem: string): UserError {
    return new UserError(`${this.file}: ${problem}`);
  }

  get(key: string): unknown {
    return Object.hasOwn(this.values, key) ? (this.values[key] ?? undefined) : undefined;
  }

  has(key: string): boolean {
    return this.get(key) !== undefined;
  }

  /** For the few keys where null turns something off that is on by default. */
  isNull(key: string): boolean {
    return Object.hasOwn(this.values, key) && this.values[key] === null;
  }

  integer(key: string, minimum: number, maximum: number, fallback?: number): number {
    const fits = (value: unknown) => Number.isInteger(value) && Number(value) >= minimum && Number(value) <= maximum;
    return this.checked(key, `a whole number from ${minimum} to ${maximum}`, fits, fallback);
  }

  positive(key: string, fallback?: number): number {
    const fits = (value: unknown) =>
      typeof value === "number" && Math.fround(value) > 0 && Number.isFinite(Math.fround(value));
    return this.checked(key, "a positive number", fits, fallback);
  }

  /** Zero counts as absent. */
  positiveIfSet(key: string): number | undefined {
    return this.has(key) && this.get(key) !== 0 ? this.positive(key) : undefined;
  }

  flag(key: string, fallback: boolean): boolean {
    return this.checked(key, "true or false", (value) => typeof value === "boolean", fallback);
  }

  text(key: string, fallback?: string): string {
    return this.checked(key, "a string", (value) => typeof value === "string", fallback);
  }

  oneOf<T extends string>(key: string, choices: readonly T[], fallback?: T): T {
    return this.checked(key, `one of ${choices.join(", ")}`, (value) => choices.includes(value as T), fallback);
  }

  /** A nested object, empty if absent. */
  section(key: string): Settings {
    return new Settings(this.file, this.checked(key, "an object", isRecord, {}), `${this.prefix}${key}.`);
  }

  withFallbacks(fallbacks: Record<string, unknown>): Settings {
    const missing = Object.entries(fallbacks).filter(([key]) => !this.has(key));
    return new Settings(this.file, { ...this.values, ...Object.fromEntries(missing) }, this.prefix);
  }

  /** The flat keys that start with `name.`, as GGUF groups them. */
  under(name: string): Settings {
    const entries = Object.entries(this.values)
      .filter(([key]) => key.startsWith(`${name}.`))
      .map(([key, value]) => [key.slice(name.length + 1), value]);
    return new Settings(this.file, Object.fromEntries(entries), `${this.prefix}${name}.`);
  }

  checked<T>(key: string, expected: string, fits: (value: unknown) => boolean, fallback?: T): T {
    const value = this.get(key) ?? fallback;
    if (value === undefined) throw this.error(`${this.prefix}${key} is missing`);
    if (!fits(value)) throw this.error(`${this.prefix}${key} must be ${expected}, not ${quoted(value)}`);
    return value as T;
  }
}
