import type { Shard } from "../../common/model/shard-plan.ts";
import type { Device } from "../../kernels/device.ts";
import type { IntBuffer } from "../../kernels/int-buffer.ts";
import type { PageDirectory } from "../../kernels/program.ts";
import type { PageLists } from "./page-lists.ts";
import { entriesAmong, type SequenceCache } from "./sequence-cache.ts";

// The sizes of the records in kernels/core/operations.h.
const SEQUENCE_WORDS = 3;
const LIST_WORDS = 3;
const ROW_WORDS = 3;
const ALL_ENTRIES = 0x7fffffff;

/** For each list of the first group, a run of whole pages from entry `start` that some rows do not read. */
export interface Gaps {
  start: number;
  lengths: Int32Array;
}

/** Tells the kernels where one step's entries lie. It is written afresh each step, so they keep no state. */
export class PageDirectoryWriter {
  /** The whole batch, as each cache group sees it. */
  readonly groups: readonly PageDirectory[];
  private readonly words: IntBuffer;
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
    this.writeSequence(SEQUENCE_WORDS * this.sequenceCount++, this.rowCount, rows, lists);
    for (const [group, { rowsOffset }] of this.groups.entries()) {
      this.writeRows(rowsOffset + ROW_WORDS * this.rowCount, sequence, group, end - rows, rows, end);
    }
    this.rowCount += rows;
  }

  /** For rows that are already in the first group's lists, as they saw them: each call gives a sequence from row 0. */
  overEarlierRows(sequence: SequenceCache): (position: number, rows: number) => PageDirectory {
    const lists = this.writeLists(sequence.groups.slice(0, 1), 0);
    return (position, rows) => {
      const [sequencesOffset, rowsOffset] = [this.take(SEQUENCE_WORDS), this.take(ROW_WORDS * rows)];
      this.writeSequence(sequencesOffset, 0, rows, lists);
      this.writeRows(rowsOffset, sequence, 0, position, rows, sequence.position);
      return { words: this.words, sequencesOffset, sequenceCount: 1, rowsOffset };
    };
  }

  /** Only some of the sequences, in the rows that they have in the whole batch. */
  part(group: number, firstSequence: number, sequenceCount: number): PageDirectory {
    return { ...this.groups[group], sequencesOffset: SEQUENCE_WORDS * firstSequence, sequenceCount };
  }

  /** One sequence from row 0 over `Device.pagedFloats`. If it is causal, its rows are the last of the entries. */
  overPagedFloats(rows: number, heads: number, entries: number, causal: boolean): PageDirectory {
    const sequencesOffset = this.take(SEQUENCE_WORDS);
    const lists = this.take(LIST_WORDS * heads);
    const pages = this.take(heads);
    const rowsOffset = this.take(ROW_WORDS * rows);
    this.writeSequence(sequencesOffset, 0, rows, lists);
    const { ints } = this.words;
    for (let head = 0; head < heads; head++) {
      ints[lists + LIST_WORDS * head] = pages + head;
      ints[lists + LIST_WORDS * head + 1] = entries;
      ints[lists + LIST_WORDS * head + 2] = 0;
      ints[pages + head] = head;
    }
    for (let row = 0; row < rows; row++) {
      this.writeRow(rowsOffset + ROW_WORDS * row, causal ? rows - 1 - row : 0, ALL_ENTRIES, 0);
    }
    return { words: this.words, sequencesOffset, sequenceCount: 1, rowsOffset };
  }

  upload(): void {
    this.words.upload(this.length);
  }

  private take(words: number): number {
    this.length += words;
    this.words.reserve(this.length);
    return this.length - words;
  }

  /** Leaves out the `newest` entries of each list, and returns where the records start. */
  private writeLists(groups: readonly PageLists[], newest: number, gaps?: Gaps): number {
    const first = this.take(LIST_WORDS * groups.reduce((sum, { lengths }) => sum + lengths.length, 0));
    let list = first;
    for (const [group, { lengths, biased, pages, stride, pageEntries }] of groups.entries()) {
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
