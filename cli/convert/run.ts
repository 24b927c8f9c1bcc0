import { homedir } from "node:os";
import { resolve } from "node:path";
import { openCheckpoint } from "../../common/checkpoint/open.ts";
import { availableCores } from "../../common/cores.ts";
import { UserError } from "../../common/errors.ts";
import { kvBytesPerToken } from "../../common/model/cache-layout.ts";
import type { ModelConfig } from "../../common/model/config.ts";
import { planShards } from "../../common/model/shard-plan.ts";
import { exportText } from "../../coordinator/text/export.ts";
import { openTextModel } from "../../coordinator/text/open.ts";
import { convert } from "../../worker/conversion/convert.ts";
import { checkRecipeFlags, type RecipeFlags, recipeFor } from "../../worker/conversion/recipe.ts";
import { perplexityOf } from "../../worker/conversion/scoring.ts";
import { tokenCount } from "../../worker/conversion/sequences.ts";
import { asSource } from "../../worker/conversion/source.ts";
import { refuseExisting } from "../../worker/conversion/staging.ts";
import { fetchModel, type ModelFlags } from "../flags/model.ts";
import { progressBar } from "../progress-bar.ts";
import type { BuildRanks } from "../serve.ts";
import type { Measures, Report } from "./report.ts";
import { readTexts, sequencesOf, type TextFlags } from "./texts.ts";

const OUT_TYPES = { auto: undefined, float32: "F32", bfloat16: "BF16", float16: "F16" } as const;

export interface ConvertFlags extends ModelFlags, Partial<RecipeFlags>, TextFlags {
  out?: string;
  outDtype: keyof typeof OUT_TYPES;
  threads?: number;
}

function measuresOf(config: ModelConfig, logprobs: number[]): Measures {
  const bytes = kvBytesPerToken(config, planShards(config, 1)[0], "bfloat16").reduce((sum, layer) => sum + layer);
  return { kv_bytes_per_token: bytes, perplexity: perplexityOf(logprobs) };
}

/** What is quickest to check comes first: the flags, the files, the model, and only then the build. */
export async function runConversion(flags: ConvertFlags, buildRanks: BuildRanks): Promise<Report> {
  const { to } = flags;
  if (!to) throw new UserError("say what to convert to: --to gla, gta, mla or mea");
  if (!flags.out) throw new UserError("name the folder to make: --out FOLDER");
  const out = resolve(flags.out.replace(/^~(?=\/)/, homedir));
  checkRecipeFlags({ ...flags, to });
  refuseExisting(out);
  const texts = await readTexts(flags);

  const source = asSource(await openCheckpoint(await fetchModel(flags)));
  const recipe = recipeFor(source, { ...flags, to });
  const { tokenizer } = await openTextModel(source);
  const sequences = await sequencesOf(texts, tokenizer.encode.bind(tokenizer), flags, source.config.contextLength);
  await buildRanks();

  const bar = progressBar(process.stderr);
  const { config, before, after } = await convert({
    source,
    recipe,
    out,
    outType: OUT_TYPES[flags.outDtype],
    ...sequences,
    text: await exportText(source),
    threads: flags.threads ?? availableCores(),
    onProgress: (stage, share) => bar.show(stage.padEnd(18), share),
  }).finally(bar.end);
  return {
    out,
    to,
    lossless: recipe.lossless,
    converted_layers: config.layers.flatMap(({ attention }, layer) => (attention.kind === "grouped" ? [] : [layer])),
    calibration_tokens: tokenCount(sequences.calibration),
    scored_tokens: after.length,
    before: measuresOf(source.config, before),
    after: measuresOf(config, after),
    largest_logprob_change: after.reduce((most, logprob, at) => Math.max(most, Math.abs(logprob - before[at])), 0),
  };
}
