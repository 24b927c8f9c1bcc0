import type { Shard } from "../../common/model/shard-plan.ts";
import type { Device } from "../../kernels/device.ts";
import type { IntBuffer } from "../../kernels/int-buffer.ts";
import type { PageDirectory } from "../../kernels/program.ts";
import { entriesAmong, type SequenceCache } from "./sequence-cache.ts";

// The sizes of the records in kernels/core/operations.h.
const SEQUENCE_WORDS = 3;
const LIST_WORDS = 3;
const ROW_WORDS = 3;
const ALL_ENTRIES = 0x7fffffff;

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

  /** The next `rows` rows are the newest tokens of a sequence that already has room for them. */
  add(sequence: SequenceCache, rows: number): void {
    let list = this.take(LIST_WORDS * sequence.groups.reduce((sum, { lengths }) => sum + lengths.length, 0));
    this.writeSequence(SEQUENCE_WORDS * this.sequenceCount++, this.rowCount, rows, list);
    for (const { lengths, pages, stride } of sequence.groups) {
      const pagesOffset = this.take(pages.length);
      const { ints } = this.words;
      ints.set(pages, pagesOffset);
      for (let index = 0; index < lengths.length; index++, list += LIST_WORDS) {
        ints[list] = pagesOffset + index * stride;
        ints[list + 1] = lengths[index];
        ints[list + 2] = 0;
      }
    }
    const { tokenSplit, windows, groups } = this;
    const total = entriesAmong(sequence.position, tokenSplit);
    for (let end = sequence.position - rows + 1; end <= sequence.position; end++, this.rowCount++) {
      const seen = entriesAmong(end, tokenSplit);
      const stored = seen - entriesAmong(end - 1, tokenSplit);
      for (let group = 0; group < groups.length; group++) {
        const window = windows[group];
        const visible = window ? seen - entriesAmong(end - window, tokenSplit) : ALL_ENTRIES;
        this.writeRow(groups[group].rowsOffset + ROW_WORDS * this.rowCount, total - seen, visible, stored);
      }
    }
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
