import type { Runs } from "../../../kernels/program.ts";
import { PagedEntries } from "../paged-entries.ts";
import type { Case, Trial } from "../trial.ts";

const CACHE_HEADS = 2;
const QUERY_HEADS = 6;
const HEAD_WIDTHS = { ragged: 21, aligned: 64, large: 64 };
const SLOTS = 3;

/** The rows of two sequences. */
const lengthsOf = ({ rows }: Trial) => [rows - 2, 2];

/** Two steps over the same rows: the first starts the sequences, and the second goes on from their states. */
function stepsOf(trial: Trial): Runs[] {
  const [first, second] = lengthsOf(trial);
  return [0, 1].map((step) => {
    const words = trial.ints([0, first, step * first, 2, first, second, step * second, 0]);
    return { words, offset: 0, count: 2, slots: SLOTS };
  });
}

/** What NSA, TDA, LTE and Gated DeltaNet add. */
export const trainedCases: Case[] = [
  {
    operation: "scoreBlocks",
    prepare(trial) {
      const { rows, width } = trial;
      const weights = trial.input(rows, width, QUERY_HEADS, () => trial.random.next());
      const target = trial.output(rows, Math.ceil(width / 2) + 3, CACHE_HEADS);
      const shape = { stridesPerBlock: 4, stridesPerEntry: 2, pagesPerBlock: 2 };
      return (program) => program.scoreBlocks(rows, weights, shape, target);
    },
  },
  {
    operation: "attendThresholded",
    prepare(trial) {
      const { width: entries, random } = trial;
      const [rows, width] = [trial.pick({ ragged: 2, aligned: 8, large: 16 }), trial.pick(HEAD_WIDTHS)];
      // A few levels, so that the scores are exact, and rounding takes none across a threshold.
      const level = () => (random.below(5) - 2) / 2;
      const paged = new PagedEntries(
        trial,
        [{ entries, rows }],
        [{ heads: CACHE_HEADS, width: 3 * width, value: level }],
      );
      paged.store(trial.device.program);
      trial.bytes = (2 * paged.bytes) / 3;
      const attention = {
        cache: paged.planes[0],
        queries: trial.input(rows, 2 * width, QUERY_HEADS, () => level() / 4),
        positions: trial.ints(Array.from({ length: rows }, (_, row) => entries - rows + row)),
        views: 2,
        power: 2,
        beta: width / 16,
        kappa: 2,
        inhibition: 0.37,
        output: trial.output(rows, width, QUERY_HEADS),
        skipped: trial.inPlace(rows, 1, CACHE_HEADS),
      };
      const directory = paged.directory();
      return (program) => program.attendThresholded(rows, directory, attention);
    },
  },
  {
    operation: "lookBack",
    prepare(trial) {
      const [rows, width, steps] = [trial.rows, trial.pick(HEAD_WIDTHS), stepsOf(trial)];
      const [source, padding] = [rows, 1].map((count) => trial.input(count, width, CACHE_HEADS));
      const [history, target] = [
        trial.inPlace(SLOTS, 4 * width, CACHE_HEADS),
        trial.output(rows, 3 * width, CACHE_HEADS),
      ];
      return (program) => {
        for (const runs of steps)
          program.lookBack(rows, runs, source, { taps: 3, dilation: 2, padding }, history, target);
      };
    },
  },
  {
    operation: "deltaRule",
    prepare(trial) {
      const { rows, random } = trial;
      const [width, steps] = [trial.pick(HEAD_WIDTHS), stepsOf(trial)];
      const [queries, keys, values] = [width, width, 2 * width].map((columns) =>
        trial.input(rows, columns, CACHE_HEADS, () => random.value(width ** -0.5)),
      );
      const [decays, strengths, rates] = [rows, rows, 1].map((count) =>
        trial.input(count, 1, CACHE_HEADS, () => random.next()),
      );
      const inputs = { queries, keys, values, decays, strengths, rates };
      const [state, output] = [
        trial.inPlace(SLOTS, 2 * width * width, CACHE_HEADS),
        trial.output(rows, 2 * width, CACHE_HEADS),
      ];
      return (program) => {
        for (const runs of steps) program.deltaRule(rows, runs, inputs, state, output);
      };
    },
  },
  {
    operation: "attendRetained",
    prepare(trial) {
      const { rows, random, device } = trial;
      const [width, steps, window] = [trial.pick(HEAD_WIDTHS), stepsOf(trial), 2];
      const capacity = trial.pick({ ragged: 3, aligned: 40, large: 128 });
      const sequences = lengthsOf(trial).map((length) => ({ entries: length + 1, rows: length }));
      const paged = new PagedEntries(trial, sequences, [{ heads: CACHE_HEADS, width: 2 * width }]);
      paged.store(device.program);
      const [cache, directory] = [paged.planes[0], paged.directory(window)];
      const retained = {
        cache,
        queries: trial.input(rows, width, QUERY_HEADS),
        scale: width ** -0.5,
        // A few levels, so that there are ties.
        scores: trial.input(rows, 1, CACHE_HEADS, () => 0.5 + random.below(8) / 16),
        window,
        sinks: 1,
        store: device.pagePool(cache.pool.type, SLOTS * CACHE_HEADS, capacity, 2 * width),
        ranking: trial.input(SLOTS, 2 * capacity + 1, CACHE_HEADS),
        output: trial.output(rows, width, QUERY_HEADS),
        logSumExp: trial.output(rows, 1, QUERY_HEADS),
        reads: trial.inPlace(rows, 1, CACHE_HEADS),
      };
      return (program) => {
        for (const runs of steps) program.attendRetained(rows, runs, directory, retained);
      };
    },
  },
];
