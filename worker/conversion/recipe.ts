// What the command's flags mean for one model.
import { UserError } from "../../common/errors.ts";
import type { Source } from "./source.ts";
import type { VirtualHeadCounts } from "./targets/virtual.ts";

export interface RecipeFlags {
  to: "gla" | "gta" | "mla" | "mea";
  lossless?: boolean;
  cacheHeads?: number;
  latentDim?: number;
  ropeDim?: number;
  rotaryKeys?: "private" | "shared";
  virtualHeads?: VirtualHeadCounts;
  layers?: number;
  mixing?: "activations" | "weights";
}

type Rotary = { keys: number; size: number };

export type Compression =
  | { kind: "latent"; rotary: Rotary; latentSize: number }
  | { kind: "tied"; rotary: Rotary }
  | { kind: "virtual"; heads: VirtualHeadCounts; layers: number; mixing: "activations" | "weights" };

export type Recipe = { cacheHeads: number } & (
  | { lossless: true; kind: Compression["kind"] }
  | ({ lossless: false } & Compression)
);

const KINDS = { gla: "latent", mla: "latent", gta: "tied", mea: "virtual" } as const;

const TARGETS_OF_FLAG: [key: keyof RecipeFlags, flag: string, targets: RecipeFlags["to"][]][] = [
  ["cacheHeads", "--cache-heads", ["gla"]],
  ["latentDim", "--latent-dim", ["gla", "mla"]],
  ["ropeDim", "--rope-dim", ["gla", "gta", "mla"]],
  ["rotaryKeys", "--rotary-keys", ["gla", "gta"]],
  ["virtualHeads", "--virtual-heads", ["mea"]],
  ["layers", "--layers", ["mea"]],
  ["mixing", "--mixing", ["mea"]],
];

/** What can be refused without the model. */
export function checkRecipeFlags(flags: RecipeFlags): void {
  for (const [key, flag, targets] of TARGETS_OF_FLAG) {
    if (flags[key] === undefined) continue;
    if (!targets.includes(flags.to))
      throw new UserError(`${flag} is for --to ${targets.join(" or ")}, not ${flags.to}`);
    if (flags.lossless && key !== "cacheHeads") {
      throw new UserError(`${flag} sets how to compress, so it cannot go with --lossless`);
    }
  }
}

function atMost(flag: string, value: number, limit: number, meaning: string): number {
  if (value > limit) throw new UserError(`${flag} can be at most ${limit}, ${meaning}, not ${value}`);
  return value;
}

function virtualCompression({ config }: Source, flags: RecipeFlags): Compression {
  const half = Math.ceil(config.cacheHeads / 2);
  const heads = flags.virtualHeads ?? { keys: half, values: half };
  atMost("--virtual-heads", Math.max(heads.keys, heads.values), config.cacheHeads, "the model's KV heads");
  const layers = flags.layers ?? Math.ceil(config.layers.length / 2);
  atMost("--layers", layers, config.layers.length, "the model's layers");
  return { kind: "virtual", heads, layers, mixing: flags.mixing ?? "activations" };
}

function rotaryCompression({ config }: Source, flags: RecipeFlags, cacheHeads: number): Compression {
  const { headSize } = config.layers[0].attention;
  const keys = flags.rotaryKeys === "shared" ? 1 : cacheHeads;
  const sharing = config.cacheHeads / keys;
  const halfHead = 2 * Math.ceil(headSize / 4);
  const size = flags.ropeDim ?? (sharing > 1 && flags.to !== "gta" ? headSize : halfHead);
  if (size % 2 !== 0) throw new UserError(`--rope-dim must be even, since RoPE turns pairs of channels, not ${size}`);
  if (flags.to === "gta") {
    return { kind: "tied", rotary: { keys, size: atMost("--rope-dim", size, headSize, "the size of a head") } };
  }
  atMost("--rope-dim", size, sharing * headSize, "the size of the keys that it stands for");
  const unrotatedSize = sharing > 1 && size < sharing * headSize ? headSize : headSize - size / sharing;
  const headsPerLatent = config.cacheHeads / cacheHeads;
  const latentSize = flags.latentDim ?? headsPerLatent * headSize;
  const whole = headsPerLatent * (unrotatedSize + headSize);
  atMost("--latent-dim", latentSize, whole, "the size of the values and unrotated keys that it stands for");
  return { kind: "latent", rotary: { keys, size }, latentSize };
}

export function recipeFor(source: Source, flags: RecipeFlags): Recipe {
  const sourceHeads = source.config.cacheHeads;
  const cacheHeads = flags.to === "mla" ? 1 : (flags.cacheHeads ?? sourceHeads);
  if (sourceHeads % cacheHeads !== 0) {
    throw new UserError(`--cache-heads must divide the model's ${sourceHeads} KV heads, and ${cacheHeads} does not`);
  }
  if (flags.to === "mea" && sourceHeads === 1) {
    throw new UserError("--to mea mixes KV heads, and this model has only one. Try --to gla or gta");
  }
  if (flags.lossless) return { cacheHeads, lossless: true, kind: KINDS[flags.to] };
  const compression =
    flags.to === "mea" ? virtualCompression(source, flags) : rotaryCompression(source, flags, cacheHeads);
  return { cacheHeads, lossless: false, ...compression };
}
