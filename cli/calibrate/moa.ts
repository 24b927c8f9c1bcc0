import { UserError } from "../../common/errors.ts";
import type { Calibrated, Calibration } from "./calibration.ts";
import type { MoaFlags } from "./flags.ts";
import { runInPyTorch } from "./pytorch.ts";
import { Random } from "./random.ts";
import { checkLength, type Sample, SampleMaker, sampleLengths } from "./samples.ts";

const [SHORTEST_CONSTRAINED, LONGEST_CONSTRAINED, CONSTRAINED_STEP] = [2048, 32_768, 1024];

/** The lengths of request at which a plan must meet its density. */
export function constrainedLengths(contextLength: number): number[] {
  const longest = Math.min(contextLength, LONGEST_CONSTRAINED);
  const lengths: number[] = [];
  for (let length = SHORTEST_CONSTRAINED; length < longest; length += CONSTRAINED_STEP) lengths.push(length);
  return [...lengths, longest];
}

function checkSpans({ block, minSpan, densities }: MoaFlags, shortestConstrained: number, longestSample: number): void {
  if (minSpan < 2 * block) {
    throw new UserError(
      `--min-span must hold the first block and a token's own: at least ${2 * block}, not ${minSpan}`,
    );
  }
  const span = block * Math.ceil(minSpan / block);
  if (span > densities[0] * shortestConstrained) {
    throw new UserError(
      `no plan has a density of ${densities[0]}: the shortest span, ${span}, is more than that share of ${shortestConstrained} tokens. Raise --densities, or lower --min-span and --block`,
    );
  }
  if (span >= longestSample) {
    throw new UserError(`--lengths must reach past the shortest span, ${span}, to show what a longer one gains`);
  }
}

export async function calibrate(calibration: Calibration<MoaFlags>): Promise<Calibrated> {
  const { checkpoint, corpus, flags } = calibration;
  const { contextLength } = checkpoint.config;
  const lengths = sampleLengths(flags.lengths, contextLength, contextLength / 2);
  const longest = Math.max(...lengths);
  const validationLength = flags.validationLength ?? Math.min(2 * longest, contextLength);
  checkLength("--validation-length", validationLength, contextLength);
  const constrained = constrainedLengths(contextLength);
  checkSpans(flags, constrained[0], longest);
  corpus.checkFills(Math.max(longest, validationLength));

  const maker = new SampleMaker(corpus, new Random(flags.seed));
  const samples: Sample[] = [];
  for (const length of lengths) samples.push(...(await maker.make(flags.samples, length)));
  const result = await runInPyTorch("moa", calibration, {
    samples,
    validation: await maker.make(flags.validationSamples, validationLength),
    densities: flags.densities,
    constrained_lengths: constrained,
    block: flags.block,
    min_span: flags.minSpan,
  });
  const validation = { validation_length: validationLength, validation_samples: flags.validationSamples };
  return { ...result, settings: { lengths, samples: flags.samples, ...validation, seed: flags.seed } };
}
