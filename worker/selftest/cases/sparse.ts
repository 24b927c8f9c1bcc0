import type { SparseRule } from "../../../kernels/program.ts";
import { PagedEntries } from "../paged-entries.ts";
import type { Case, Trial } from "../trial.ts";

const HEADS = 3;
const PAGE_ENTRIES = { ragged: 5, aligned: 16, large: 16 };
const ENTRY_WIDTHS = { ragged: 21, aligned: 64, large: 128 };

const times = <T>(length: number, make: (index: number) => T) => Array.from({ length }, (_, index) => make(index));

/** Words that the operation changes, with `room` more after them. */
function wordsInPlace(trial: Trial, values: number[], room: number) {
  const words = trial.ints([...values, ...times(room, () => -1)]);
  trial.compare(() => {
    words.download(values.length + room);
    return [words.ints.slice(0, values.length + room)];
  });
  return words;
}

function sparsifyCase(variant: string, ruleOf: (trial: Trial) => SparseRule): Case {
  return {
    operation: "sparsify",
    variant,
    prepare(trial) {
      const { rows, width, random } = trial;
      // A few levels, so that there are ties, and rounding takes no logit across a threshold.
      const source = trial.input(rows, width, HEADS, () => random.below(40) / 4);
      const [logits, statistics] = [width, 6].map((columns) => trial.output(rows, columns, HEADS));
      const rule = ruleOf(trial);
      return (program) => {
        program.copy(rows, source, logits);
        program.sparsify(rows, logits, rule, statistics);
      };
    },
  };
}

/** What sparse attention chooses, moves and reads entries with. */
export const sparseCases: Case[] = [
  {
    operation: "copyPages",
    variant: "through host memory",
    prepare(trial) {
      const [pages, pageEntries, width] = [trial.rows, trial.pick(PAGE_ENTRIES), trial.pick(ENTRY_WIDTHS)];
      const [source, target] = times(2, () => trial.device.hostPool("float32", pages, pageEntries, width));
      const [before, after] = [source, target].map(
        (pool) => new Int32Array(pool.bytes, pool.byteOffset, pages * pageEntries * width),
      );
      before.set(before.map((_, index) => index));
      const resident = trial.device.pagePool("float32", pages, pageEntries, width);
      const pairs = trial.ints([-1, ...trial.random.permutation(pages).flatMap((page, index) => [index, page])]);
      trial.bytes = 2 * before.byteLength;
      trial.compare(() => [after.slice()]);
      return (program) => {
        program.copyPages(pages, source, pairs, 1, resident);
        program.copyPages(pages - 1, resident, pairs, 1, target);
      };
    },
  },
  {
    operation: "boundRows",
    prepare(trial) {
      const { rows, width } = trial;
      const source = trial.input(rows, width, HEADS);
      const [least, most] = times(2, () => trial.output(1, width, HEADS));
      return (program) => program.boundRows(rows, source, least, most);
    },
  },
  {
    operation: "chooseLargest",
    prepare(trial) {
      const { rows: count, width, random } = trial;
      const scores = trial.input(1, width, HEADS, () => random.below(50));
      const jobs = times(HEADS, (head) => {
        const results = width + 8 * HEADS + 2 * head * count;
        return [head, head, width - 1, count, head % 2, results, head - 1, results + count];
      });
      const words = wordsInPlace(trial, [...random.permutation(width), ...jobs.flat()], 2 * HEADS * count);
      return (program) => program.chooseLargest(HEADS, scores, words, width);
    },
  },
  {
    operation: "poolWeights",
    prepare(trial) {
      const { rows, width } = trial;
      const pageEntries = trial.pick(PAGE_ENTRIES);
      const pages = Math.ceil(width / pageEntries);
      const [weights, target] = [trial.input(rows, width, 2 * HEADS), trial.output(rows, pages + 2, 2)];
      const places = trial.ints([4, pages, 5, pages - 1, ...trial.random.permutation(pages + 2)]);
      return (program) => program.poolWeights(rows, weights, pageEntries, places, 0, target);
    },
  },
  {
    operation: "forecast",
    prepare(trial) {
      const [rows, width] = [trial.pick({ ragged: 7, aligned: 16, large: 32 }), trial.width];
      const [inner, outer] = trial.pick({ ragged: [2, 3], aligned: [4, 8], large: [4, 8] });
      const network = trial.input(1, 10 * inner + outer * (9 * inner + 2));
      const [history, outputs] = [trial.input(rows, width, 2), trial.output(rows, width, 2)];
      const spec = { rows, oldest: 3, channels: [inner, outer], inputScale: 2, staleFrom: width - 3 } as const;
      return (program) => program.forecast(2, history, spec, network, outputs);
    },
  },
  {
    operation: "clusterRows",
    prepare(trial) {
      const { width: rows, random } = trial;
      const [clusters, width] = [trial.pick({ ragged: 7, aligned: 16, large: 64 }), trial.pick(ENTRY_WIDTHS)];
      // Each centroid starts in a cluster of its own, far from the others, so that rounding moves no row.
      const homes = times(rows, () => random.below(clusters));
      for (let cluster = 0; cluster < clusters; cluster++) homes[Math.floor((cluster * rows) / clusters)] = cluster;
      let row = -1;
      const keys = trial.input(rows, width, 1, (column) => {
        if (column === 0) row++;
        return Number(column === homes[row]) + random.value(0.01);
      });
      const assignments = wordsInPlace(trial, [], rows + 1);
      return (program) => program.clusterRows(rows, keys, clusters, 3, assignments, 1);
    },
  },
  {
    operation: "chooseClusters",
    prepare(trial) {
      const { rows: clusters, width: length, random } = trial;
      const shares = trial.input(1, clusters, HEADS, () => random.below(30));
      const index = trial.ints(times(length, () => random.below(clusters + 1) - 1));
      const [lists, pages] = [9 * HEADS, 17 * HEADS];
      const jobs = times(HEADS, (head) => [
        head,
        clusters,
        head,
        length - 9,
        pages,
        length,
        lists + 8 * head,
        lists + 8 * head + 4,
        100,
      ]);
      const records = times(2 * HEADS, (list) => [pages + (1 + list) * length, 0, 0, 0]);
      const words = wordsInPlace(
        trial,
        [...jobs.flat(), ...records.flat(), ...random.permutation(length)],
        2 * HEADS * length,
      );
      const [counts, pageEntries] = [trial.inPlace(1, 1, HEADS), trial.pick(PAGE_ENTRIES)];
      return (program) => program.chooseClusters(HEADS, shares, 0.9, 0.5, index, words, 0, pageEntries, counts);
    },
  },
  sparsifyCase("top-k", ({ rows }) => ({ kind: "top-k", k: rows })),
  ...(["pre", "post"] as const).map((kind) =>
    sparsifyCase(kind, (trial) => {
      const theta = kind === "pre" ? 8.1 : -Math.log(trial.width);
      return {
        kind,
        thresholds: trial.input(trial.rows, 2, HEADS, () => theta),
        dropped: "exp-threshold",
        gamma: 0.05,
      };
    }),
  ),
  {
    operation: "mixValues",
    prepare(trial) {
      const { width: entries, random } = trial;
      const [rows, width] = [trial.pick({ ragged: 2, aligned: 8, large: 16 }), trial.pick(ENTRY_WIDTHS)];
      const paged = new PagedEntries(trial, [{ entries, rows }], [{ heads: 2, width: 2 * width }]);
      paged.store(trial.device.program);
      trial.bytes = paged.bytes / 2;
      const weights = trial.input(rows, entries + 2, 2 * HEADS, () => Math.max(random.value(), 0));
      const values = { cache: paged.planes[0], columns: { start: width, count: width } };
      const [directory, output] = [paged.directory(), trial.output(rows, width, 2 * HEADS)];
      return (program) => program.mixValues(rows, directory, weights, values, output);
    },
  },
];
