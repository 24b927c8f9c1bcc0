import { type DrawSettings, SamplingBatch } from "../../../kernels/sampling.ts";
import type { Case } from "../trial.ts";

const PLAIN: DrawSettings = { temperature: 1, topK: 0, topP: 1, minP: 0, repetitionPenalty: 1 };
const DRAWS: Partial<DrawSettings>[] = [
  { temperature: 0 },
  { temperature: 0, repetitionPenalty: 1.3 },
  {},
  { temperature: 0.7, topK: 5 },
  { topP: 0.6 },
  { minP: 0.2 },
  { temperature: 1.2, topK: 9, topP: 0.9, minP: 0.01, repetitionPenalty: 1.1 },
];
const LIKELY_TOKENS = 12;

export const samplingCase: Case = {
  operation: "sample",
  prepare(trial) {
    const { random } = trial;
    const vocabulary = trial.pick({ ragged: 77, aligned: 2048, large: 49_157 });
    // Few tokens hold nearly all the probability, so that rounding cannot move a draw to a neighbour.
    const likely = Array.from({ length: LIKELY_TOKENS }, () => random.below(vocabulary));
    const rows = DRAWS.length + 1;
    const logits = trial.input(rows, vocabulary, 1, (token) => random.value(2) + (likely.includes(token) ? 20 : 0));
    const batch = new SamplingBatch(trial.device);
    batch.addScore(random.below(vocabulary), 20);
    for (const [index, settings] of DRAWS.entries()) {
      batch.addDraw({ ...PLAIN, ...settings }, random.next(), index % 3);
      if (!settings.repetitionPenalty) continue;
      for (const token of new Set(likely.slice(0, 5))) batch.adjust(token, random.value(), true, random.next());
    }
    batch.upload();
    trial.compare(() => {
      batch.download();
      const results = Array.from({ length: rows }, (_, row) => batch.result(row));
      return [
        Int32Array.from(results.flatMap((result) => (result ? [result.token, ...result.topTokens] : [-1]))),
        Float32Array.from(results.flatMap((result) => (result ? [result.logprob, ...result.topLogprobs] : []))),
      ];
    });
    return (program) => program.sample(rows, logits, 0, batch);
  },
};
