import type { Settings } from "../../common/checkpoint/settings.ts";
import type { TextModel } from "./text-model.ts";

type Defaults = TextModel["samplingDefaults"];

const fraction = (value: number) => value >= 0 && value <= 1;

const RANGES: Record<keyof Defaults, [string, (value: number) => boolean]> = {
  temperature: ["a number, 0 or more", (value) => value >= 0],
  topK: ["a whole number", Number.isInteger],
  topP: ["a number above 0, up to 1", (value) => value > 0 && fraction(value)],
  minP: ["a number from 0 to 1", fraction],
  repetitionPenalty: ["a positive number", (value) => value > 0],
};

/** `keys` gives the file's name for each value. */
export function readSamplingDefaults(settings: Settings, keys: Record<keyof Defaults, string>): Defaults {
  const defaults: Defaults = {};
  for (const name of Object.keys(keys) as (keyof Defaults)[]) {
    if (!settings.has(keys[name])) continue;
    const [expected, fits] = RANGES[name];
    const value = settings.checked<number>(keys[name], expected, (given) => typeof given === "number" && fits(given));
    // Files turn top-k off with either 0 or -1.
    if (name !== "topK" || value > 0) defaults[name] = value;
  }
  return defaults;
}
