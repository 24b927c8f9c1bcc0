import { describe, expect, test } from "vitest";
import { emptyTokenSet, setToken } from "../../../common/token-set.ts";
import { MaskedSampling } from "../../../kernels/masked-sampling.ts";
import { SamplingBatch } from "../../../kernels/sampling.ts";
import { expectClose } from "../../support/closeness.ts";
import { targets } from "../../support/kernels/devices.ts";
import { logSoftmax } from "../../support/kernels/formulas.ts";
import { adjusted, distribution, inverseCdf, ranking } from "../../support/kernels/sampling-formulas.ts";
import { Random, times } from "../../support/random.ts";

const [ROWS, ROWS_PER_PASS] = [10, 6];

function randomRow(random: Random, size: number) {
  const logits = random.vector(size, 5);
  const shuffled = random.shuffled([...logits.keys()]);
  return {
    logits,
    allowed: random.next() < 0.7 ? shuffled.slice(0, random.pick([1, 3, size >> 1, size])) : undefined,
    settings: {
      temperature: random.pick([0, 1e-5, 1, 1, 100]),
      topK: random.pick([0, 2, 5]),
      topP: random.pick([1, 0.5]),
      minP: 0,
      repetitionPenalty: random.pick([1, 0.01, 100]),
    },
    // The last token is seldom allowed, and no bias may bring it back.
    adjustments: [{ token: shuffled[size - 1], bias: random.pick([0, 100]), repeated: true, penalty: -2 }],
    uniform: random.pick([0, 1 - 2 ** -24, random.integer(0, 2 ** 24 - 1) / 2 ** 24]),
    topCount: random.pick([undefined, 0, 3]),
  };
}

describe.each(targets)("$name", ({ open }) => {
  test.each([7, 64, 99])("masked draws of %i tokens follow the formula, and the others do not change", async (size) => {
    const device = open();
    const [masked, plain] = [new MaskedSampling(device), new SamplingBatch(device)];
    const logits = device.floats(ROWS, size);
    const random = new Random(size);
    for (let round = 0; round < 3; round++) {
      const rows = times(ROWS, () => randomRow(random, size));
      device.write(logits, Float32Array.from(rows.flatMap((row) => row.logits)));
      for (const batch of [masked, plain]) {
        batch.clear();
        for (const { settings, uniform, topCount, adjustments, allowed } of rows) {
          batch.addDraw(settings, uniform, topCount);
          for (const { token, bias, repeated, penalty } of adjustments) batch.adjust(token, bias, repeated, penalty);
          if (batch === plain || !allowed) continue;
          const set = emptyTokenSet(size);
          for (const token of allowed) setToken(set, token, true);
          masked.restrict(set);
        }
        batch.upload();
      }
      masked.record(device.program, ROWS_PER_PASS, logits, 0);
      masked.record(device.program, ROWS - ROWS_PER_PASS, logits.fromRow(ROWS_PER_PASS), ROWS_PER_PASS);
      device.program.sample(ROWS, logits, 0, plain);
      await device.run();
      for (const batch of [masked, plain]) batch.download();

      for (const [index, { allowed, ...row }] of rows.entries()) {
        const result = masked.result(index);
        if (!allowed) {
          expect(result).toEqual(plain.result(index));
          continue;
        }
        const scores = adjusted(row.logits, row.adjustments, row.settings.repetitionPenalty);
        const kept = scores.map((score, token) => (allowed.includes(token) ? score : -Infinity));
        expect(inverseCdf(distribution(kept, row.settings), row.uniform, 1e-5)).toContain(result?.token);
        if (!result || row.topCount === undefined) continue;
        const logprobs = logSoftmax(row.logits);
        expect(result.topTokens).toEqual(ranking(row.logits).slice(0, row.topCount));
        expectClose(
          [result.logprob, ...result.topLogprobs],
          [result.token, ...result.topTokens].map((token) => logprobs[token]),
          1e-4,
        );
      }
    }
  });
});
