import { UserError } from "../../common/errors.ts";
import type { Calibrated, Calibration } from "./calibration.ts";
import type { Corpus } from "./corpus.ts";
import type { AttentionPredictorFlags } from "./flags.ts";
import { runInPyTorch } from "./pytorch.ts";
import { Random } from "./random.ts";
import { type Sample, SampleMaker, sampleLengths } from "./samples.ts";

/** Well past the budget of 512 that is trained for, so that there are blocks to choose between. */
const SHORTEST_SAMPLE = 768;
const HELD_OUT_SAMPLES = 6;
/** More than the history's rows, so that the last steps see none of the prompt's. */
const CONTINUED_TOKENS = 48;

function checkLength(flag: string, length: number, contextLength: number): void {
  if (length >= SHORTEST_SAMPLE && length <= contextLength) return;
  throw new UserError(
    `${flag} must be from ${SHORTEST_SAMPLE} to ${contextLength}, the model's context, not ${length}`,
  );
}

function chooseLengths({ lengths, longSample }: AttentionPredictorFlags, contextLength: number): number[] {
  if (contextLength < SHORTEST_SAMPLE) {
    throw new UserError(
      `the model's context, ${contextLength}, is too short for samples of ${SHORTEST_SAMPLE}. Serve it with attention-predictor:predictor=average, which needs no artifact`,
    );
  }
  for (const length of lengths ?? []) checkLength("--lengths", length, contextLength);
  if (longSample) checkLength("--long-sample", longSample, contextLength);
  return sampleLengths(lengths, contextLength).filter((length) => length >= SHORTEST_SAMPLE);
}

function continuations(corpus: Corpus, count: number, length: number, random: Random): Sample[] {
  return corpus.windows(count, length, random.next()).map((window) => ({
    prompt: window.slice(0, -CONTINUED_TOKENS),
    answer: window.slice(-CONTINUED_TOKENS),
    source: [0, 0],
  }));
}

export async function calibrate(calibration: Calibration<AttentionPredictorFlags>): Promise<Calibrated> {
  const { checkpoint, corpus, flags } = calibration;
  const { channels, epochs, longSample, seed } = flags;
  const lengths = chooseLengths(flags, checkpoint.config.contextLength);
  const longest = Math.max(...lengths);
  corpus.checkFills(Math.max(longest, longSample ?? 0));

  const random = new Random(seed);
  const maker = new SampleMaker(corpus, random);
  const mixed = async (count: number, length: number) => {
    const plain = Math.ceil(count / 3);
    return [...(await maker.make(count - plain, length)), ...continuations(corpus, plain, length, random)];
  };
  const samples: Sample[] = [];
  for (const length of lengths) samples.push(...(await mixed(flags.samples, length)));
  const result = await runInPyTorch("attention-predictor", calibration, {
    samples,
    held_out: await mixed(HELD_OUT_SAMPLES, longest),
    long_samples: longSample ? continuations(corpus, 1, longSample, random) : [],
    channels,
    epochs,
  });
  return { ...result, settings: { lengths, samples: flags.samples, channels, epochs, long_sample: longSample, seed } };
}
