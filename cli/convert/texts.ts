// The text that a conversion calibrates on, and the text that it is judged on.
import { UserError } from "../../common/errors.ts";
import { readProseFile } from "../../common/text-file.ts";
import { SAMPLE_PASSAGE } from "../../worker/conversion/sample-passage.ts";
import { type Encode, holdOut, sampleSequences, tokenCount } from "../../worker/conversion/sequences.ts";

export interface TextFlags {
  lossless?: boolean;
  calibration?: string[];
  evaluation?: string[];
  calibrationTokens: number;
  evaluationTokens: number;
  sequenceLength?: number;
}

export type Texts = Record<"calibration" | "evaluation", string[]>;

const DEFAULT_LENGTH = 1024;
const SHORTEST_SEQUENCE = 16;
const FEWEST_CALIBRATION_TOKENS = 256;

async function readText(path: string): Promise<string> {
  const text = (await readProseFile(path)).trim();
  if (text === "") throw new UserError(`${path} holds no text`);
  if (text.includes("\0")) throw new UserError(`${path} is not a text file`);
  return text;
}

export async function readTexts({ lossless, calibration = [], evaluation = [] }: TextFlags): Promise<Texts> {
  if (!lossless && calibration.length === 0) {
    throw new UserError("compressing needs text like the model will see: give --calibration FILE, or --lossless");
  }
  const calibrationTexts = await Promise.all(calibration.map(readText));
  const evaluationTexts = await Promise.all(evaluation.map(readText));
  if (evaluation.length > 0) {
    const seen = evaluationTexts.findIndex((text) => !lossless && calibrationTexts.includes(text));
    if (seen < 0) return { calibration: calibrationTexts, evaluation: evaluationTexts };
    throw new UserError(
      `${evaluation[seen]} is calibration text too, so its score would flatter. Leave out --evaluation to hold some back`,
    );
  }
  if (calibration.length === 0) return { calibration: [], evaluation: [SAMPLE_PASSAGE] };
  const { kept, heldOut } = holdOut(calibrationTexts);
  return { calibration: kept, evaluation: heldOut };
}

export async function sequencesOf(texts: Texts, encode: Encode, flags: TextFlags, contextLength: number) {
  const length = flags.sequenceLength ?? Math.min(DEFAULT_LENGTH, contextLength);
  if (length < SHORTEST_SEQUENCE || length > contextLength) {
    throw new UserError(
      `--sequence-length must be from ${SHORTEST_SEQUENCE} to ${contextLength}, the model's context, not ${length}`,
    );
  }
  const sample = async (use: keyof Texts, tokens: number, fewest: number) => {
    if (tokens < fewest) throw new UserError(`--${use}-tokens must be at least ${fewest}, not ${tokens}`);
    const sequences = await sampleSequences(texts[use], encode, { tokens, length });
    if (tokenCount(sequences) >= fewest) return sequences;
    throw new UserError(
      `the ${use} text is too short: it gives ${tokenCount(sequences)} tokens, and ${fewest} are needed`,
    );
  };
  return {
    calibration: flags.lossless ? [] : await sample("calibration", flags.calibrationTokens, FEWEST_CALIBRATION_TOKENS),
    evaluation: await sample("evaluation", flags.evaluationTokens, 2),
  };
}
