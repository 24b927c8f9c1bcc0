// The job of the methods that train a scorer of cache entries for each layer.
import { mkdir } from "node:fs/promises";
import { cacheDirectory } from "../../common/installation.ts";
import type { Calibrated, Calibration } from "./calibration.ts";
import type { ScorerFlags } from "./flags.ts";
import { runInPyTorch } from "./pytorch.ts";
import { Random } from "./random.ts";
import { type Sample, type SampleKinds, SampleMaker, sampleLengths } from "./samples.ts";

const HELD_OUT_SAMPLES = 4;

export async function fitScorers(
  method: string,
  calibration: Calibration<ScorerFlags>,
  kinds: SampleKinds,
): Promise<Calibrated> {
  const { checkpoint, corpus, flags } = calibration;
  const lengths = sampleLengths(flags.lengths, checkpoint.config.contextLength);
  corpus.checkFills(Math.max(...lengths));
  const maker = new SampleMaker(corpus, new Random(flags.seed), kinds);
  const samples: Sample[] = [];
  for (const length of lengths) samples.push(...(await maker.make(flags.samples, length)));
  // The temporary folder is often held in memory, and the recorded inputs take gigabytes.
  await mkdir(cacheDirectory(), { recursive: true });
  const result = await runInPyTorch(method, calibration, {
    samples,
    held_out: await maker.make(HELD_OUT_SAMPLES, lengths[0]),
    steps: flags.steps,
    scratch: cacheDirectory(),
  });
  return { ...result, settings: { lengths, samples: flags.samples, steps: flags.steps, seed: flags.seed } };
}
