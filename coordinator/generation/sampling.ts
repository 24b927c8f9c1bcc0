import { getRandomValues } from "node:crypto";
import type { SamplingParams } from "../engine/engine.ts";
import { checkCount, InvalidRequestError, quoted } from "./errors.ts";
import { limits } from "./limits.ts";
import { checkTokenIds } from "./prompt.ts";
import type { SamplingRequest } from "./request.ts";
import type { ServedModel } from "./served-model.ts";

type Setting = Exclude<keyof SamplingParams, "logitBias" | "seed">;
type Settings = Record<Setting, number>;

interface Range {
  /** Completes "must be". */
  wording: string;
  allows(value: number): boolean;
}

function between(low: number, high: number): Range {
  return { wording: `between ${low} and ${high}`, allows: (value) => value >= low && value <= high };
}

const rules: Record<Setting, { param: string; neutral: number; range: Range }> = {
  temperature: { param: "temperature", neutral: 1, range: between(0, 100) },
  topK: {
    param: "top_k",
    neutral: 0,
    range: { wording: "a positive integer, or 0 or -1 for no limit", allows: (k) => Number.isInteger(k) && k >= -1 },
  },
  topP: { param: "top_p", neutral: 1, range: { wording: "above 0 and at most 1", allows: (p) => p > 0 && p <= 1 } },
  minP: { param: "min_p", neutral: 0, range: between(0, 1) },
  repetitionPenalty: { param: "repetition_penalty", neutral: 1, range: between(0.01, 100) },
  frequencyPenalty: { param: "frequency_penalty", neutral: 0, range: between(-2, 2) },
  presencePenalty: { param: "presence_penalty", neutral: 0, range: between(-2, 2) },
};
const settingNames = Object.keys(rules) as Setting[];
const biasRange = between(-100, 100);

/** Below this, dividing logits by the temperature could overflow, and the result is greedy anyway. */
const lowestTemperature = 1e-5;

/** The model's suggestions. One that is out of range is passed over, since no client could be blamed for it. */
export function defaultSettings(model: ServedModel): Settings {
  const suggested: Partial<Settings> = model.text.samplingDefaults;
  const entries = settingNames.map((name) => {
    const value = suggested[name];
    return [name, value !== undefined && rules[name].range.allows(value) ? value : rules[name].neutral];
  });
  return Object.fromEntries(entries);
}

/** Everything but the seed, which differs between the choices of a request that sets none. */
export function resolveSampling(model: ServedModel, request: SamplingRequest): Omit<SamplingParams, "seed"> {
  const settings = defaultSettings(model);
  for (const name of settingNames) {
    const value = request[name];
    if (value === undefined) continue;
    const { param, range } = rules[name];
    if (!range.allows(value)) throw new InvalidRequestError(`${param} must be ${range.wording}, not ${value}.`, param);
    settings[name] = value;
  }
  if (settings.temperature < lowestTemperature) settings.temperature = 0;
  if (settings.topK < 0 || settings.topK >= model.config.vocabularySize) settings.topK = 0;
  return { ...settings, logitBias: resolveLogitBias(model, request.logitBias ?? {}) };
}

/** The fields with which a request asks for something else than the model's own distribution. */
export function settingsThatShapeDraws(request: SamplingRequest): string[] {
  const given = { ...request, topK: Math.max(0, request.topK ?? 0) };
  const changed = settingNames.filter((name) => (given[name] ?? rules[name].neutral) !== rules[name].neutral);
  const isBiased = Object.keys(request.logitBias ?? {}).length > 0;
  return [...changed.map((name) => rules[name].param), ...(isBiased ? ["logit_bias"] : [])];
}

export function resolveSeed(seed: bigint | undefined): bigint {
  if (seed === undefined) return getRandomValues(new BigUint64Array(1))[0];
  if (BigInt.asIntN(64, seed) !== seed) throw new InvalidRequestError("seed must be a signed 64-bit integer.", "seed");
  return BigInt.asUintN(64, seed);
}

function resolveLogitBias(model: ServedModel, biases: Readonly<Record<string, number>>): Map<number, number> {
  const keys = Object.keys(biases);
  checkCount(keys.length, limits.logitBiasEntries, "logit_bias");
  const resolved = new Map<number, number>();
  for (const key of keys) {
    if (!/^-?\d{1,15}$/.test(key)) {
      throw new InvalidRequestError(`logit_bias has the key ${quoted(key)}, which is not a token id.`, "logit_bias");
    }
    if (!biasRange.allows(biases[key])) {
      const message = `logit_bias for token ${key} must be ${biasRange.wording}, not ${biases[key]}.`;
      throw new InvalidRequestError(message, "logit_bias");
    }
    resolved.set(Number(key), biases[key]);
  }
  checkTokenIds(model, [...resolved.keys()], "logit_bias");
  return resolved;
}
