import type { Shard } from "../../common/model/shard-plan.ts";
import type { Device, PagePool } from "../../kernels/device.ts";
import type { IntBuffer } from "../../kernels/int-buffer.ts";
import type { CacheLists, PageDirectory } from "../../kernels/program.ts";
import type { PageLists } from "./page-lists.ts";
import { entriesAmong, type SequenceCache } from "./sequence-cache.ts";
import type { Want } from "./tiers/pager.ts";

// The sizes of the records in kernels/core/operations.h.
const SEQUENCE_WORDS = 3;
const LIST_WORDS = 4;
const ROW_WORDS = 3;
const ALL_ENTRIES = 0x7fffffff;

/** For each list of the first group, a run of whole pages from entry `start` that some rows do not read. */
export interface Gaps {
  start: number;
  lengths: Int32Array;
}

export interface ListRecord {
  pagesOffset: number;
  length: number;
  /** How many of its first entries have a bias. */
  biased?: number;
  /** How many entries of the sequence come before its first. */
  released?: number;
}

export interface RowRun {
  firstRow: number;
  rows: number;
  lists: readonly ListRecord[];
  /** A row is followed by `hidden` entries that it does not see, and sees the `visible` ones before those. */
  rangeOf?(row: number): { hidden?: number; visible?: number };
}

/** Tells the kernels where one step's entries lie. It is written afresh each step, so they keep no state. */
export class PageDirectoryWriter {
  /** The whole batch, as each cache group sees it. */
  readonly groups: readonly PageDirectory[];
  readonly words: IntBuffer;
  /** The sequence behind each record that `add` wrote. */
  private readonly added: SequenceCache[] = [];
  private sequenceCount = 0;
  private rowCount = 0;
  private length = 0;

  constructor(
    device: Device,
    private readonly windows: readonly (number | undefined)[],
    private readonly tokenSplit: Shard["tokenSplit"],
  ) {
    this.words = device.ints();
    this.groups = windows.map(() => ({ words: this.words, sequencesOffset: 0, sequenceCount: 0, rowsOffset: 0 }));
  }

  begin(sequences: number, rows: number): void {
    this.sequenceCount = 0;
    this.added.length = 0;
    this.rowCount = 0;
    this.length = 0;
    this.take(SEQUENCE_WORDS * sequences);
    for (const group of this.groups) {
      group.sequenceCount = sequences;
      group.rowsOffset = this.take(ROW_WORDS * rows);
    }
  }

  /** The next `rows` rows are the tokens before `end`, in a sequence that already has room for them. */
  add(sequence: SequenceCache, rows: number, end = sequence.position, gaps?: Gaps): void {
    const lists = this.writeLists(sequence.groups, sequence.position - end, gaps);
    this.added[this.sequenceCount] = sequence;
    this.writeSequence(SEQUENCE_WORDS * this.sequenceCount++, this.rowCount, rows, lists);
    for (const [group, { rowsOffset }] of this.groups.entries()) {
      this.writeRows(rowsOffset + ROW_WORDS * this.rowCount, sequence, group, end - rows, rows, end);
    }
    this.rowCount += rows;
  }

  /** For rows that are already in the first group's lists, as they saw them: each call gives a sequence from row 0. */
  overEarlierRows(sequence: SequenceCache, planes: readonly CacheLists[]) {
    const lists = this.writeLists(sequence.groups.slice(0, 1), 0);
    const over = (position: number, rows: number): PageDirectory => {
      const [sequencesOffset, rowsOffset] = [this.take(SEQUENCE_WORDS), this.take(ROW_WORDS * rows)];
      this.writeSequence(sequencesOffset, 0, rows, lists);
      this.writeRows(rowsOffset, sequence, 0, position, rows, sequence.position);
      return { words: this.words, sequencesOffset, sequenceCount: 1, rowsOffset };
    };
    return { over, wants: () => this.wantsAt(lists, sequence, planes) };
  }

  /** Some rows of the record at `place`, as a sequence from row 0. With `newestOnly`, each sees just its own entry. */
  alone(place: number, start: number, rows: number, newestOnly = false): PageDirectory {
    const [sequencesOffset, rowsOffset] = [this.take(SEQUENCE_WORDS), this.take(ROW_WORDS * rows)];
    const { ints } = this.words;
    const source = this.groups[0].rowsOffset + ROW_WORDS * (ints[SEQUENCE_WORDS * place] + start);
    this.writeSequence(sequencesOffset, 0, rows, ints[SEQUENCE_WORDS * place + 2]);
    ints.copyWithin(rowsOffset, source, source + ROW_WORDS * rows);
    for (let row = 0; newestOnly && row < rows; row++) ints[rowsOffset + ROW_WORDS * row + 1] = 1;
    return { words: this.words, sequencesOffset, sequenceCount: 1, rowsOffset };
  }

  /** Where the page numbers of one list of the record at `place` start. */
  pagesOffset(place: number, list: number): number {
    const { ints } = this.words;
    return ints[ints[SEQUENCE_WORDS * place + 2] + LIST_WORDS * list];
  }

  /** How many entries of one of its lists a row of the record at `place` sees. */
  visibleEntries(place: number, list: number, row: number): number {
    const { ints } = this.words;
    const at = this.groups[0].rowsOffset + ROW_WORDS * (ints[SEQUENCE_WORDS * place] + row);
    return Math.min(ints[ints[SEQUENCE_WORDS * place + 2] + LIST_WORDS * list + 1] - ints[at], ints[at + 1]);
  }

  /** The pages of some records' lists: all, or those that their rows are stored in. */
  wants(first: number, end: number, planes: readonly CacheLists[], stored = false): Want[] {
    const { ints } = this.words;
    const wants: Want[] = [];
    for (let record = first; record < end; record++) {
      const at = SEQUENCE_WORDS * record;
      wants.push(...this.wantsAt(ints[at + 2], this.added[record], planes, stored ? ints[at + 1] : undefined));
    }
    return wants;
  }

  /** The first page of each list, which attention tends to rest on, and the one that was being filled. */
  *pagesToFavour(planes: readonly CacheLists[]): Generator<[PagePool, number]> {
    for (const stored of [false, true]) {
      for (const { pool, offset, count } of this.wants(0, this.sequenceCount, planes, stored)) {
        if (count > 0) yield [pool, this.words.ints[offset]];
      }
    }
  }

  /** Adds words for other operations to read, and returns where they start. */
  push(values: ArrayLike<number>): number {
    const offset = this.take(values.length);
    this.words.ints.set(values, offset);
    return offset;
  }

  /**
   * One sequence from row 0, over lists whose pages are among the words already. Each row is followed by `hidden` entries
   * that it does not see, and sees the `visible` ones before those. `recordOf` says where an operation can change a list.
   */
  overLists(lists: readonly ListRecord[], hidden: readonly number[] = [0], visible: readonly number[] = []) {
    const [listsOffset, rowsOffset] = [this.pushLists(lists), this.take(ROW_WORDS * hidden.length)];
    for (let row = 0; row < hidden.length; row++) {
      this.writeRow(rowsOffset + ROW_WORDS * row, hidden[row], visible[row] ?? ALL_ENTRIES, 0);
    }
    const sequencesOffset = this.push([0, hidden.length, listsOffset]);
    const recordOf = (list: number) => listsOffset + LIST_WORDS * list;
    return { words: this.words, sequencesOffset, sequenceCount: 1, rowsOffset, recordOf };
  }

  /** Blocks of rows from row 0, each with lists of its own. If they are causal, a block's rows are its lists' last entries. */
  overBlocks(blocks: readonly { rows: number; lists: readonly ListRecord[] }[], causal: boolean): PageDirectory {
    let end = 0;
    return this.overRuns(
      blocks.map(({ rows, lists }) => {
        end += rows;
        return { firstRow: end - rows, rows, lists, rangeOf: (row) => ({ hidden: causal ? rows - 1 - row : 0 }) };
      }),
    );
  }

  /** The same sequences and lists, but a row sees at most `visibleOf(place, row)` of the newest entries that it saw. */
  narrowed(group: number, visibleOf: (place: number, row: number) => number): PageDirectory {
    const rowsOffset = this.take(ROW_WORDS * this.rowCount);
    const { ints } = this.words;
    const source = this.groups[group].rowsOffset;
    ints.copyWithin(rowsOffset, source, source + ROW_WORDS * this.rowCount);
    for (let place = 0, at = rowsOffset + 1; place < this.sequenceCount; place++) {
      for (let row = 0; row < ints[SEQUENCE_WORDS * place + 1]; row++, at += ROW_WORDS) {
        ints[at] = Math.min(ints[at], visibleOf(place, row));
      }
    }
    return { ...this.groups[group], rowsOffset };
  }

  /** Runs of a batch's rows, each with lists of its own. */
  overRuns(runs: readonly RowRun[]): PageDirectory {
    const sequencesOffset = this.take(SEQUENCE_WORDS * runs.length);
    const rowsOffset = this.take(ROW_WORDS * runs.reduce((end, run) => Math.max(end, run.firstRow + run.rows), 0));
    for (const [place, { firstRow, rows, lists, rangeOf }] of runs.entries()) {
      this.writeSequence(sequencesOffset + SEQUENCE_WORDS * place, firstRow, rows, this.pushLists(lists));
      for (let row = 0; row < rows; row++) {
        const { hidden = 0, visible = ALL_ENTRIES } = rangeOf?.(row) ?? {};
        this.writeRow(rowsOffset + ROW_WORDS * (firstRow + row), hidden, visible, 0);
      }
    }
    return { words: this.words, sequencesOffset, sequenceCount: runs.length, rowsOffset };
  }

  /** Only some of the sequences, in the rows that they have in the whole batch. */
  part(group: number, firstSequence: number, sequenceCount: number): PageDirectory {
    return { ...this.groups[group], sequencesOffset: SEQUENCE_WORDS * firstSequence, sequenceCount };
  }

  /** One sequence from row 0 over `Device.pagedFloats`. If it is causal, its rows are the last of the entries. */
  overPagedFloats(rows: number, heads: number, entries: number, causal: boolean): PageDirectory {
    const lists = Array.from({ length: heads }, (_, head) => ({ pagesOffset: this.push([head]), length: entries }));
    return this.overLists(
      lists,
      Array.from({ length: rows }, (_, row) => (causal ? rows - 1 - row : 0)),
    );
  }

  upload(): void {
    this.words.upload(this.length);
  }

  /** Room for words that are written later, by the host or the device. */
  take(words: number): number {
    this.length += words;
    this.words.reserve(this.length);
    return this.length - words;
  }

  private pushLists(lists: readonly ListRecord[]): number {
    const words: number[] = [];
    for (const { pagesOffset, length, biased = 0, released = 0 } of lists)
      words.push(pagesOffset, length, biased, released);
    return this.push(words);
  }

  private wantsAt(lists: number, sequence: SequenceCache, planes: readonly CacheLists[], newest?: number): Want[] {
    const { words } = this;
    // Lengths count tokens, even in a plane with fewer entries.
    const [{ pageEntries }] = sequence.groups;
    const wants: Want[] = [];
    for (const { pool, first, count } of planes) {
      for (let at = lists + LIST_WORDS * first; at < lists + LIST_WORDS * (first + count); at += LIST_WORDS) {
        const length = words.ints[at + 1];
        const skipped = Math.floor(Math.max(0, length - (newest ?? length)) / pageEntries);
        const pages = Math.ceil(length / pageEntries) - skipped;
        wants.push({
          sequence,
          pool,
          words,
          offset: words.ints[at] + skipped,
          count: pages,
          written: newest !== undefined,
        });
      }
    }
    return wants;
  }

  /** Leaves out the `newest` entries of each list, and returns where the records start. */
  private writeLists(groups: readonly PageLists[], newest: number, gaps?: Gaps): number {
    const first = this.take(LIST_WORDS * groups.reduce((sum, { lengths }) => sum + lengths.length, 0));
    let list = first;
    for (const [group, { lengths, biased, pages, stride, pageEntries, releasedEntries }] of groups.entries()) {
      const pagesOffset = this.take(pages.length);
      const { ints } = this.words;
      ints.set(pages, pagesOffset);
      for (let index = 0; index < lengths.length; index++, list += LIST_WORDS) {
        const start = pagesOffset + index * stride;
        const gap = gaps && group === 0 ? gaps.lengths[index] : 0;
        // The pages before the gap move up to its end.
        if (gaps && gap) ints.copyWithin(start + gap / pageEntries, start, start + gaps.start / pageEntries);
        ints[list] = start + gap / pageEntries;
        ints[list + 1] = lengths[index] - newest - gap;
        ints[list + 2] = biased[index];
        ints[list + 3] = releasedEntries;
      }
    }
    return first;
  }

  /** For tokens from `position` on, over lists that end at `listEnd`. */
  private writeRows(
    at: number,
    { horizons }: SequenceCache,
    group: number,
    position: number,
    rows: number,
    listEnd: number,
  ): void {
    const { tokenSplit } = this;
    const [window, horizon] = [this.windows[group], horizons[Math.min(group, 1)]];
    const total = entriesAmong(listEnd, tokenSplit);
    for (let row = 0; row < rows; row++) {
      const end = position + row + 1;
      const seen = entriesAmong(end, tokenSplit);
      const earliest = Math.max(horizon, window ? end - window : 0);
      const visible = earliest > 0 ? seen - entriesAmong(earliest, tokenSplit) : ALL_ENTRIES;
      this.writeRow(at + ROW_WORDS * row, total - seen, visible, seen - entriesAmong(end - 1, tokenSplit));
    }
  }

  private writeSequence(at: number, firstRow: number, rows: number, listsOffset: number): void {
    const { ints } = this.words;
    ints[at] = firstRow;
    ints[at + 1] = rows;
    ints[at + 2] = listsOffset;
  }

  private writeRow(at: number, hidden: number, visible: number, stored: number): void {
    const { ints } = this.words;
    ints[at] = hidden;
    ints[at + 1] = visible;
    ints[at + 2] = stored;
  }
}
