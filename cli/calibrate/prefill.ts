// What the calibrations of the sparse prefill methods have in common.
import { UserError } from "../../common/errors.ts";
import type { Search } from "../../worker/calibration/prefill-search.ts";
import { LocalModel } from "../../worker/local-model.ts";
import type { Calibration } from "./calibration.ts";
import type { PrefillFlags } from "./flags.ts";
import { Random } from "./random.ts";
import { type Sample, SampleMaker } from "./samples.ts";

const DEFAULT_LENGTH = 4096;
/** Of a shorter prompt, the methods skip little or nothing. */
const SHORTEST_SAMPLE = 1024;

/** Checks the flags and makes the samples, and only then loads the model for `work`. */
export async function withSamples<T>(
  { checkpoint, corpus, flags, threads, buildRanks }: Calibration<PrefillFlags>,
  work: (model: LocalModel, samples: Sample[], settings: Required<PrefillFlags>) => Promise<T>,
): Promise<T> {
  const { contextLength } = checkpoint.config;
  if (contextLength < SHORTEST_SAMPLE) {
    throw new UserError(
      `the model's context of ${contextLength} tokens is too short for sparse prefill, which is calibrated on ${SHORTEST_SAMPLE} or more`,
    );
  }
  const { length = Math.min(DEFAULT_LENGTH, contextLength), seed } = flags;
  if (length < SHORTEST_SAMPLE || length > contextLength) {
    throw new UserError(
      `--length must be from ${SHORTEST_SAMPLE} to ${contextLength}, the model's context, not ${length}`,
    );
  }
  const samples = await new SampleMaker(corpus, new Random(seed)).make(flags.samples, length);
  await buildRanks();
  return LocalModel.use(checkpoint, { threads, exact: false, length }, (model) =>
    work(model, samples, { length, samples: flags.samples, seed }),
  );
}

/** The chosen candidate under `name`, and how it did. */
export function measuresOf(name: string, { chosen, dense, tried }: Search): Record<string, number> {
  return { [name]: chosen, ...tried.get(chosen), dense_loss: dense.loss, dense_retrieval: dense.retrieval };
}

export function curveOf(name: string, { tried }: Search): Record<string, number>[] {
  return [...tried].sort(([one], [other]) => one - other).map(([value, quality]) => ({ [name]: value, ...quality }));
}
