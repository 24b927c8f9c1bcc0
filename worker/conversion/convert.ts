import { mkdir, writeFile } from "node:fs/promises";
import { dirname, join } from "node:path";
import { openCheckpoint } from "../../common/checkpoint/open.ts";
import type { ModelConfig } from "../../common/model/config.ts";
import { openDevice } from "../load-rank.ts";
import { Arithmetic } from "./arithmetic.ts";
import { calibrate } from "./calibration.ts";
import { formatConfig } from "./format-config.ts";
import { readHeads } from "./heads.ts";
import { layersBySensitivity } from "./layer-choice.ts";
import type { Recipe } from "./recipe.ts";
import type { FloatType } from "./safetensors-writer.ts";
import { type ModelRun, score } from "./scoring.ts";
import { longestOf } from "./sequences.ts";
import type { Source } from "./source.ts";
import { writeFolder } from "./staging.ts";
import { compressedLayer, losslessLayer } from "./targets/by-recipe.ts";
import type { ConvertedLayer } from "./targets/layer.ts";
import { groupedLayer } from "./targets/virtual.ts";
import { typeRule, writeWeights } from "./write-weights.ts";

export interface Conversion {
  source: Source;
  recipe: Recipe;
  /** An absolute path, with nothing at it yet. */
  out: string;
  outType?: FloatType;
  /** Token sequences. A lossless recipe needs none to calibrate on. */
  calibration: number[][];
  evaluation: number[][];
  /** The tokenizer's files by name, and its keys in config.json. */
  text: { files: Map<string, string | Uint8Array>; configKeys: object };
  threads: number;
  onProgress(stage: string, share: number): void;
}

export interface Outcome {
  config: ModelConfig;
  /** Log-probabilities of the evaluation text. */
  before: number[];
  after: number[];
}

function runOf({ threads, onProgress }: Conversion, stage: string, sequences: number[][]): ModelRun {
  return { sequences, threads, onProgress: (share) => onProgress(stage, share) };
}

/** Does the passes over the text that the recipe needs before any layer can be written. */
async function prepareLayers(
  job: Conversion,
  arithmetic: Arithmetic,
  folder: string,
): Promise<(layer: number) => Promise<ConvertedLayer>> {
  const { source, recipe, calibration } = job;
  const headsOf = (layer: number) => readHeads(arithmetic, source, layer);
  if (recipe.lossless) return async (layer) => losslessLayer(await headsOf(layer), recipe);

  const momentsOf = await calibrate(source, arithmetic, runOf(job, "Calibrating", calibration));
  const compressed = async (layer: number) =>
    compressedLayer(await headsOf(layer), recipe, await momentsOf(layer), longestOf(calibration));
  if (recipe.kind !== "virtual" || recipe.layers === source.config.layers.length) return compressed;

  const probes = runOf(job, "Choosing layers", calibration);
  const order = await layersBySensitivity(source, compressed, join(folder, "probe.safetensors"), probes);
  const chosen = new Set(order.slice(0, recipe.layers));
  return async (layer) => (chosen.has(layer) ? compressed(layer) : groupedLayer(await headsOf(layer)));
}

async function writeCheckpoint(job: Conversion, folder: string): Promise<void> {
  const { source, recipe, text } = job;
  const device = openDevice({ threads: job.threads, exact: true });
  try {
    const arithmetic = new Arithmetic(device);
    const { attentions, mainType } = await writeWeights(join(folder, "model.safetensors"), {
      source,
      arithmetic,
      typeOf: typeRule(job.outType, recipe.lossless),
      convertLayer: await prepareLayers(job, arithmetic, folder),
      onProgress: (share) => job.onProgress("Converting", share),
    });
    const config = formatConfig(source, { cacheHeads: recipe.cacheHeads, attentions, mainType }, text.configKeys);
    for (const [name, contents] of [...text.files, ["config.json", config] as const]) {
      await mkdir(dirname(join(folder, name)), { recursive: true });
      await writeFile(join(folder, name), contents);
    }
  } finally {
    device.close();
  }
}

/** Writes the new checkpoint, and puts it at `out` once it has been opened and run. */
export function convert(job: Conversion): Promise<Outcome> {
  return writeFolder(job.out, async (folder) => {
    const before = await score(job.source, runOf(job, "Scoring the source", job.evaluation));
    await writeCheckpoint(job, folder);
    const result = await openCheckpoint(folder);
    const after = await score(result, runOf(job, "Scoring the result", job.evaluation));
    return { config: result.config, before, after };
  });
}
