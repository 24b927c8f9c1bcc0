import { PagedEntries } from "../paged-entries.ts";
import type { Case, Trial } from "../trial.ts";

const HEADS = 3;
const KEY_WIDTHS = { ragged: 21, aligned: 64, large: 128 };

const bitsOf = (value: number) => new Int32Array(Float32Array.of(value).buffer)[0];

/** A pool with some entries in it, and slots that name some of those and some empty ones. */
function slotsOf(trial: Trial) {
  const { rows, width } = trial;
  const paged = new PagedEntries(trial, [{ entries: rows, rows: 1 }], [{ heads: 1, width }]);
  paged.store(trial.device.program);
  trial.bytes = paged.bytes;
  const slots = trial.ints([-1, ...trial.random.permutation(2 * rows)]);
  return { paged, pool: paged.planes[0].pool, slots };
}

/** What KV policies score, move and merge entries with. */
export const policyCases: Case[] = [
  {
    operation: "readSlots",
    prepare(trial) {
      const { pool, slots } = slotsOf(trial);
      const target = trial.output(trial.rows, trial.width);
      return (program) => program.readSlots(trial.rows, pool, slots, 1, target);
    },
  },
  {
    operation: "writeSlots",
    prepare(trial) {
      const { paged, pool, slots } = slotsOf(trial);
      const source = trial.input(trial.rows, trial.width);
      trial.compare(() => paged.readPools());
      return (program) => program.writeSlots(trial.rows, source, slots, 1, pool);
    },
  },
  {
    operation: "logits",
    prepare(trial) {
      const [rows, entries, width] = [
        trial.pick({ ragged: 5, aligned: 8, large: 16 }),
        trial.width,
        trial.pick(KEY_WIDTHS),
      ];
      const paged = new PagedEntries(
        trial,
        [{ entries, rows }],
        [2, 1].map((heads) => ({ heads, width })),
      );
      paged.store(trial.device.program);
      trial.bytes = paged.bytes;
      const keys = paged.planes.map((cache, start) => ({
        cache,
        columns: { start, count: width - start },
        queries: trial.input(rows, width - start, 2 * HEADS),
      }));
      const [directory, target] = [paged.directory(entries - 9), trial.output(rows, entries + 2, 2 * HEADS)];
      return (program) => program.logits(rows, directory, { keys, scale: 0.3 }, target);
    },
  },
  {
    operation: "softmax",
    prepare(trial) {
      const { rows, width } = trial;
      const [values, counts] = [trial.inPlace(rows, width, HEADS), trial.output(rows, 1, HEADS)];
      return (program) => program.softmax(rows, values, { ratio: 0.5, counts });
    },
  },
  {
    operation: "sumRows",
    prepare(trial) {
      const { rows, width } = trial;
      const [source, target] = [trial.input(rows, width, HEADS), trial.inPlace(1, width, HEADS)];
      return (program) => program.sumRows(rows, source, target);
    },
  },
  {
    operation: "matchNeighbours",
    prepare(trial) {
      const [count, chunk] = [trial.width, trial.pick({ ragged: 38, aligned: 64, large: 64 })];
      const keys = trial.input(count, trial.pick(KEY_WIDTHS));
      const order = trial.ints([-1, ...trial.random.permutation(count)]);
      const words = 2 * Math.ceil(count / 2);
      const matches = trial.ints(new Array(words).fill(0));
      trial.compare(() => {
        matches.download(words);
        const [items, cosines] = [matches.ints.subarray(0, words), matches.floats.subarray(0, words)];
        return [items.filter((_, at) => at % 2 === 0), cosines.filter((_, at) => at % 2 === 1)];
      });
      return (program) => program.matchNeighbours(count, keys, count, order, 1, chunk, matches);
    },
  },
  {
    operation: "mixRows",
    prepare(trial) {
      const { rows, width, random } = trial;
      const mixes = Math.floor(rows / 2);
      const records = Array.from({ length: mixes }, (_, mix) => [2 * mix + 1, 3 * mixes + 4 * mix, 2]);
      const terms = records.flatMap(([row]) => [2 * random.below(mixes), bitsOf(0.3), row, bitsOf(0.7)]);
      const [values, words] = [trial.inPlace(rows, width), trial.ints([...records.flat(), ...terms])];
      return (program) => program.mixRows(mixes, values, rows, words);
    },
  },
];
