import { PagedEntries } from "../paged-entries.ts";
import type { Case, Trial } from "../trial.ts";

const HEADS = 4;
const LISTS = 2;

/** A prompt whose keys have two parts, and whose last block is short. */
function promptOf(trial: Trial) {
  const block = trial.pick({ ragged: 6, aligned: 32, large: 64 });
  const rows = trial.pick({ ragged: 2, aligned: 2, large: 4 }) * block - 1;
  const entries = rows + trial.pick({ ragged: 4, aligned: 4, large: 28 }) * block;
  const width = trial.pick({ ragged: 11, aligned: 32, large: 64 });
  const planes = [LISTS, 1].map((heads) => ({ heads, width }));
  const paged = new PagedEntries(trial, [{ entries, rows }], planes);
  paged.store(trial.device.program);
  trial.bytes = paged.bytes;
  const parts = paged.planes.map((cache, start) => ({
    cache,
    columns: { start, count: width - start },
    queries: trial.input(rows, width - start, HEADS),
  }));
  const targetOf = (rowUnit: number, columnUnit = rowUnit) =>
    trial.output(Math.ceil(rows / rowUnit), Math.ceil(entries / columnUnit), HEADS);
  return { block, rows, entries, directory: paged.directory(), keys: { keys: parts, scale: 0.3 }, targetOf };
}

/** The estimates by which a prompt's attention skips blocks. */
export const prefillCases: Case[] = [
  {
    operation: "scoreCells",
    rounds: true,
    prepare(trial) {
      const { block, rows, directory, keys, targetOf } = promptOf(trial);
      const cells = { size: block / 2, antidiagonal: true, block };
      const target = targetOf(cells.size);
      return (program) => program.scoreCells(rows, directory, keys, cells, target);
    },
  },
  {
    operation: "findAnchors",
    prepare(trial) {
      const { block, rows, entries, directory, keys } = promptOf(trial);
      const rule = { segment: block, cosine: -0.05, forced: block + 2, first: block };
      const runs = trial.output(1, entries, LISTS);
      return (program) => program.findAnchors(rows, directory, keys, rule, runs);
    },
  },
  {
    operation: "weighTiles",
    rounds: true,
    prepare(trial) {
      const { block, rows, entries, directory, keys, targetOf } = promptOf(trial);
      const rule = { segment: block, cosine: -0.05, counted: true };
      const runs = trial.input(1, entries, LISTS, (entry) => (entry % 3 === 0 ? 1 + trial.random.below(3) : 0));
      const target = targetOf(block);
      return (program) => program.weighTiles(rows, directory, keys, rule, runs, target);
    },
  },
  {
    operation: "screenBlocks",
    prepare(trial) {
      const { block, rows, directory, keys, targetOf } = promptOf(trial);
      // A back end may stop a block at any margin that is enough, so none is.
      const [cutoffs, enough] = [trial.input(rows, 1, HEADS), trial.input(1, 1, HEADS, () => Infinity)];
      const screening = { rowBlock: block, keyBlock: block / 2, bits: 8, local: 2 * block, cutoffs, enough };
      const target = targetOf(block, block / 2);
      return (program) => program.screenBlocks(rows, directory, keys, screening, target);
    },
  },
];
