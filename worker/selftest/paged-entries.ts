import { entryBytes } from "../../common/model/entry-bytes.ts";
import type { PagePool, PoolType } from "../../kernels/device.ts";
import type { CacheLists, PageDirectory, Program } from "../../kernels/program.ts";
import { View } from "../../kernels/view.ts";
import type { Trial } from "./trial.ts";

const ALL_ENTRIES = 0x7fffffff;
const BIASED_SHARE = 0.7;

export interface SequenceShape {
  entries: number;
  /** Its rows in the batch, which are its last entries. */
  rows: number;
}

const total = (values: number[]) => values.reduce((sum, value) => sum + value, 0);

/** Sequences of random entries in shuffled pages, with one pool for each plane. */
export class PagedEntries {
  readonly planes: CacheLists[] = [];
  /** The bytes of all the entries in their pools. */
  readonly bytes: number;
  /** By sequence, then by list. */
  private readonly pages: number[][][];
  private readonly entries: View[] = [];
  private readonly poolWords: number[] = [];
  private readonly pageCounts: number[] = [];
  private readonly everyEntry: PageDirectory;

  constructor(
    private readonly trial: Trial,
    private readonly sequences: SequenceShape[],
    planes: { heads: number; width: number; value?: () => number }[],
    type: PoolType = trial.exact ? "float32" : "bfloat16",
  ) {
    const pageEntries = trial.pick({ ragged: 5, aligned: 16, large: 16 });
    const pageCounts = sequences.map(({ entries }) => Math.ceil(entries / pageEntries));
    this.pages = sequences.map(() => []);
    for (const { heads, width, value } of planes) {
      // Twice as many as are used, so that some must stay untouched.
      const unused = trial.random.permutation(2 * heads * total(pageCounts));
      const pool = trial.device.pagePool(type, unused.length, pageEntries, width);
      this.poolWords.push((unused.length * pageEntries * entryBytes(type, width)) / 4);
      this.pageCounts.push(unused.length);
      this.planes.push({ pool, first: this.pages[0].length, count: heads });
      for (const [index, lists] of this.pages.entries()) {
        for (let head = 0; head < heads; head++) lists.push(unused.splice(-pageCounts[index]));
      }
      this.entries.push(trial.input(this.entryCount, width, heads, value));
    }
    this.bytes = this.entryCount * total(planes.map(({ heads, width }) => heads * entryBytes(type, width)));
    this.everyEntry = this.directoryOf(sequences.map(({ entries }) => ({ entries, rows: entries })));
  }

  get rows(): number {
    return total(this.sequences.map(({ rows }) => rows));
  }

  private get entryCount(): number {
    return total(this.sequences.map(({ entries }) => entries));
  }

  store(program: Program): void {
    for (const [plane, cache] of this.planes.entries()) {
      program.append(this.entryCount, this.entries[plane], this.everyEntry, cache);
    }
  }

  directory(window?: number): PageDirectory {
    return this.directoryOf(this.sequences, window);
  }

  /** Random biases for the first plane. Attention that is given them applies them to the first entries of each list. */
  biasPool(): PagePool {
    const { device, random } = this.trial;
    const [pages, { pageEntries }] = [this.pageCounts[0], this.planes[0].pool];
    const pool = device.pagePool("float32", pages, pageEntries, 1);
    device.write(
      new View(pool.buffer, 0, 1, 1),
      Float32Array.from({ length: pages * pageEntries }, () => random.value(3)),
    );
    return pool;
  }

  /** The bits of each pool. */
  readPools(): Int32Array[] {
    return this.planes.map(({ pool }, plane) => {
      const words = new Float32Array(this.poolWords[plane]);
      this.trial.device.read(new View(pool.buffer, 0, 0, words.length), words);
      return new Int32Array(words.buffer);
    });
  }

  /** Lays out the records of kernels/core/operations.h. */
  private directoryOf(sequences: SequenceShape[], window = ALL_ENTRIES): PageDirectory {
    const words: number[] = [];
    const sequenceRecords: number[] = [];
    const rowRecords: number[] = [];
    for (const [index, { entries, rows }] of sequences.entries()) {
      const listRecords = this.pages[index].flatMap((pages) => [
        words.push(...pages) - pages.length,
        entries,
        Math.floor(entries * BIASED_SHARE),
        0,
      ]);
      sequenceRecords.push(rowRecords.length / 3, rows, words.length);
      words.push(...listRecords);
      for (let hidden = rows - 1; hidden >= 0; hidden--) rowRecords.push(hidden, window, 1);
    }
    return {
      words: this.trial.ints([...words, ...sequenceRecords, ...rowRecords]),
      sequencesOffset: words.length,
      sequenceCount: sequences.length,
      rowsOffset: words.length + sequenceRecords.length,
    };
  }
}
