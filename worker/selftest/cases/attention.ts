import type { PoolType } from "../../../kernels/device.ts";
import type { ColumnRange } from "../../../kernels/program.ts";
import { PagedEntries, type SequenceShape } from "../paged-entries.ts";
import type { Case, Size } from "../trial.ts";

const HEAD_SIZES = { ragged: 20, aligned: 64, large: 128 };

/** Prefill and decode in one batch. The large size only decodes, whose speed is that of reading the entries. */
const SEQUENCES: Record<Size, SequenceShape[]> = {
  ragged: [
    { entries: 1, rows: 1 },
    { entries: 23, rows: 7 },
    { entries: 41, rows: 2 },
  ],
  aligned: [
    { entries: 70, rows: 19 },
    { entries: 531, rows: 1 },
  ],
  large: [
    { entries: 2501, rows: 1 },
    { entries: 1100, rows: 1 },
  ],
};

interface Layout {
  queryHeads: number;
  planes: { heads: number; width: number }[];
  /** The columns of the first plane and, if there is one, of the second. */
  keys: ColumnRange[];
  values: ColumnRange;
  window?: number;
  poolType?: PoolType;
  biased?: boolean;
}

const first = (count: number) => ({ start: 0, count });

const grouped = (size: number): Layout => ({
  queryHeads: 6,
  planes: [{ heads: 2, width: 2 * size }],
  keys: [first(size)],
  values: { start: size, count: size },
});

const latent = (size: number): Layout => ({
  queryHeads: 9,
  planes: [
    { heads: 1, width: 4 * size },
    { heads: 1, width: size / 2 },
  ],
  keys: [first(4 * size), first(size / 2)],
  values: first(4 * size),
});

/** By variant, for a head size. */
const LAYOUTS: Record<string, (size: number) => Layout> = {
  grouped,
  window: (size) => ({ ...grouped(size), window: 21 }),
  biased: (size) => ({ ...grouped(size), biased: true }),
  int8: (size) => ({ ...grouped(size), poolType: "int8" }),
  tied: (size) => ({
    queryHeads: 8,
    planes: [
      { heads: 2, width: size },
      { heads: 1, width: size / 2 },
    ],
    keys: [first(size / 2), first(size / 2)],
    values: first(size),
  }),
  latent,
  // MLA's real width of 512, which has a kernel of its own on a GPU.
  "wide latent": (size) => latent(Math.min(2 * size, 128)),
};

const attendCase = ([variant, layoutOf]: [string, (size: number) => Layout]): Case => ({
  operation: "attend",
  variant,
  rounds: true,
  prepare(trial) {
    const layout = layoutOf(trial.pick(HEAD_SIZES));
    const { queryHeads, window } = layout;
    const sequences = trial.pick(SEQUENCES);
    const paged = new PagedEntries(trial, sequences, layout.planes, layout.poolType);
    paged.store(trial.device.program);
    const count = (seen = Number.POSITIVE_INFINITY) =>
      sequences.reduce((sum, { entries }) => sum + Math.min(entries, seen), 0);
    trial.bytes = (paged.bytes * count(window)) / count();
    const { rows, planes } = paged;
    const directory = paged.directory(window);
    const attention = {
      keys: layout.keys.map((columns, plane) => ({
        cache: planes[plane],
        columns,
        queries: trial.input(rows, columns.count, queryHeads),
      })),
      values: { cache: planes[0], columns: layout.values },
      // Sharp enough that a wrong entry shows.
      scale: 4 / Math.sqrt(layout.keys.reduce((width, columns) => width + columns.count, 0)),
      output: trial.output(rows, layout.values.count, queryHeads),
      logSumExp: variant === "grouped" ? undefined : trial.output(rows, 1, queryHeads),
      bias: layout.biased ? paged.biasPool() : undefined,
    };
    return (program) => program.attend(rows, directory, attention);
  },
});

const appendCase = (poolType?: PoolType): Case => ({
  operation: "append",
  variant: poolType,
  prepare(trial) {
    const paged = new PagedEntries(trial, trial.pick(SEQUENCES), LAYOUTS.tied(trial.pick(HEAD_SIZES)).planes, poolType);
    trial.bytes += paged.bytes;
    trial.compare(() => paged.readPools());
    return (program) => paged.store(program);
  },
});

export const attentionCases: Case[] = [
  appendCase(),
  appendCase("int8"),
  {
    operation: "readEntries",
    prepare(trial) {
      const { rows, width } = trial;
      const skipped = 3;
      const paged = new PagedEntries(trial, [{ entries: skipped + rows, rows: 1 }], [{ heads: 2, width }]);
      paged.store(trial.device.program);
      trial.bytes = paged.bytes;
      const [directory, target] = [paged.directory(), trial.output(rows, width, 2)];
      return (program) => program.readEntries(rows, directory, paged.planes[0], skipped, target);
    },
  },
  ...Object.entries(LAYOUTS).map(attendCase),
  {
    operation: "merge",
    prepare(trial) {
      const [rows, width, heads] = [trial.rows, trial.pick(HEAD_SIZES), 9];
      // A part that saw no entry has a log-sum-exp of minus infinity.
      const logSum = () => (trial.random.below(5) ? trial.random.value(3) : Number.NEGATIVE_INFINITY);
      const [source, sourceLogSumExp] = [trial.input(rows, width, heads), trial.input(rows, 1, heads, logSum)];
      const [target, targetLogSumExp] = [trial.inPlace(rows, width, heads), trial.inPlace(rows, 1, heads)];
      return (program) => program.merge(rows, source, sourceLogSumExp, target, targetLogSumExp);
    },
  },
];
