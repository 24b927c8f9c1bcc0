import { UserError } from "../../../common/errors.ts";

/** The least and the most tokens. Each request draws evenly between them. */
export type Range = [number, number];

export interface Scenario {
  name: string;
  /** What the lengths were divided by. */
  scale: number;
  prompt_tokens: Range;
  output_tokens: Range;
  /** Shared by all the prompts, and in addition to their own tokens. */
  prefix_tokens: number;
  /** Unless the flags say otherwise. */
  concurrency: number[];
}

export interface LengthFlags {
  randomInputLen: number;
  randomOutputLen: number;
  randomRangeRatio: number;
  randomPrefixLen: number;
  scale?: number;
}

const K = 1024;

/** `ratio` is the least length as a share of the most. */
const PRESETS: Record<string, { prompt: number; output: number; ratio?: number; concurrency: number[] }> = {
  // From the serving benchmarks of "Hardware-Efficient Attention for Fast Decoding", appendix C.6.
  "gla-standard": { prompt: 8 * K, output: 4 * K, concurrency: [16, 64, 128] },
  "gla-long-32k": { prompt: 32 * K, output: 4 * K, concurrency: [16] },
  "gla-long-64k": { prompt: 64 * K, output: 4 * K, concurrency: [16] },
  "gla-uneven": { prompt: 128 * K, output: 4 * K, ratio: 0, concurrency: [4] },
  "gla-uneven-eighth": { prompt: 128 * K, output: 4 * K, ratio: 1 / 8, concurrency: [4] },
  "gla-uneven-32k": { prompt: 32 * K, output: 4 * K, ratio: 1 / 8, concurrency: [4] },
  "gla-latency": { prompt: 64 * K, output: 256, concurrency: [3] },
  "gla-decode-heavy": { prompt: 2 * K, output: 32 * K, concurrency: [32] },
  "gla-short-chat": { prompt: 256, output: 128, concurrency: [1] },
  "gla-moderate": { prompt: 2 * K, output: 2 * K, concurrency: [8] },
  "token-gap": { prompt: 7 * K, output: 1, concurrency: [4] },
};

export const SCENARIO_NAMES = ["random", ...Object.keys(PRESETS)];
const RANDOM_CONCURRENCY = 16;

export const isTokenGap = ({ name }: Scenario) => name === "token-gap";

function scaled(name: string, scale: number, flags: LengthFlags): Scenario {
  const range = (length: number, least: number, most: number): Range => [
    Math.max(Math.round((length * least) / scale), 1),
    Math.max(Math.round((length * most) / scale), 1),
  ];
  if (name === "random") {
    const around = (length: number) => range(length, 1 - flags.randomRangeRatio, 1 + flags.randomRangeRatio);
    const lengths = { prompt_tokens: around(flags.randomInputLen), output_tokens: around(flags.randomOutputLen) };
    const prefix_tokens = Math.round(flags.randomPrefixLen / scale);
    return { name, scale, ...lengths, prefix_tokens, concurrency: [RANDOM_CONCURRENCY] };
  }
  const { prompt, output, ratio = 1, concurrency } = PRESETS[name];
  const upTo = (length: number) => range(length, ratio, 1);
  return { name, scale, prompt_tokens: upTo(prompt), output_tokens: upTo(output), prefix_tokens: 0, concurrency };
}

/** Without `--scale`, a named scenario is halved until it fits the context. Lengths that were typed are kept. */
export function fitScenario(name: string, flags: LengthFlags, maxLength = Number.POSITIVE_INFINITY): Scenario {
  for (let scale = flags.scale ?? 1; ; scale *= 2) {
    const scenario = scaled(name, scale, flags);
    const longest = scenario.prefix_tokens + scenario.prompt_tokens[1] + scenario.output_tokens[1];
    if (longest <= maxLength) return scenario;
    if (flags.scale || name === "random" || longest <= 2) {
      const cure = name === "random" ? "lower --random-input-len or --random-output-len" : "raise --scale";
      throw new UserError(
        `the scenario ${name} has requests of ${longest} tokens, but the server takes ${maxLength}: ${cure}`,
      );
    }
  }
}

export const drawLength = ([least, most]: Range, random: { below(limit: number): number }): number =>
  least + random.below(most - least + 1);
