import { InvalidArgumentError } from "commander";
import type { SpeculativeConfig } from "../../coordinator/engine/engine.ts";

const MAX_COUNTS = { num_speculative_tokens: 64, prompt_lookup_max: 32, prompt_lookup_min: 32 };
const KEYS = ["method", ...Object.keys(MAX_COUNTS)];
const EXAMPLE = '{"method": "ngram", "num_speculative_tokens": 4}';
/** vLLM's, for when neither bound is given. */
const DEFAULT_LOOKUP = 5;

function parseObject(text: string): Record<string, unknown> {
  try {
    const value = JSON.parse(text);
    if (typeof value === "object" && value !== null && !Array.isArray(value)) return value;
  } catch {
    // Reported below, with what is expected.
  }
  throw new InvalidArgumentError(`Expected a JSON object, such as ${EXAMPLE}.`);
}

/** A number from a YAML file arrives as text. */
function countOf(fields: Record<string, unknown>, key: keyof typeof MAX_COUNTS): number | undefined {
  const value = fields[key] ?? undefined;
  if (value === undefined) return undefined;
  const count = typeof value !== "object" && /^\d+$/.test(String(value)) ? Number(value) : 0;
  if (count < 1 || count > MAX_COUNTS[key]) {
    throw new InvalidArgumentError(`${key} must be a whole number from 1 to ${MAX_COUNTS[key]}.`);
  }
  return count;
}

export function speculativeConfig(text: string): SpeculativeConfig {
  const fields = parseObject(text);
  if (fields.method !== "ngram") {
    const cause = fields.method ? `The method ${JSON.stringify(fields.method)} is not supported` : "It has no method";
    throw new InvalidArgumentError(`${cause}; the only one is "ngram".`);
  }
  const unknown = Object.keys(fields).find((key) => !KEYS.includes(key) && fields[key] !== null);
  if (unknown !== undefined) {
    throw new InvalidArgumentError(`${JSON.stringify(unknown)} is not supported; the keys are ${KEYS.join(", ")}.`);
  }
  const numSpeculativeTokens = countOf(fields, "num_speculative_tokens");
  if (numSpeculativeTokens === undefined) throw new InvalidArgumentError("num_speculative_tokens is required.");
  const longest = countOf(fields, "prompt_lookup_max");
  const promptLookupMin = countOf(fields, "prompt_lookup_min") ?? longest ?? DEFAULT_LOOKUP;
  const promptLookupMax = longest ?? promptLookupMin;
  if (promptLookupMin > promptLookupMax) {
    throw new InvalidArgumentError("prompt_lookup_min must not be above prompt_lookup_max.");
  }
  return { numSpeculativeTokens, promptLookupMin, promptLookupMax };
}
