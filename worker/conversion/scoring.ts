import type { Checkpoint } from "../../common/checkpoint/checkpoint.ts";
import { LocalModel } from "../local-model.ts";
import { longestOf, tokenCount } from "./sequences.ts";

/** One pass of a model over some text. */
export interface ModelRun {
  sequences: number[][];
  threads: number;
  onProgress(share: number): void;
}

/** The log-probability of every token but each sequence's first, in exact mode. */
export function score(checkpoint: Checkpoint, { sequences, threads, onProgress }: ModelRun): Promise<number[]> {
  const total = tokenCount(sequences) - sequences.length;
  onProgress(0);
  return LocalModel.use(checkpoint, { threads, exact: true, length: longestOf(sequences) }, async (model) => {
    const scores: number[] = [];
    for (const sequence of sequences) {
      for await (const { logprobs } of model.run(sequence, true)) onProgress(scores.push(...logprobs) / total);
    }
    return scores;
  });
}

export function perplexityOf(logprobs: readonly number[]): number {
  return Math.exp(-logprobs.reduce((sum, logprob) => sum + logprob) / logprobs.length);
}
