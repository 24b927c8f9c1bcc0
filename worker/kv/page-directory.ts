import type { Device } from "../../kernels/device.ts";
import type { IntBuffer } from "../../kernels/int-buffer.ts";
import type { PageDirectory } from "../../kernels/program.ts";
import type { PageLists } from "./page-lists.ts";

// The sizes of the records in kernels/core/operations.h.
const SEQUENCE_WORDS = 3;
const LIST_WORDS = 2;
const ROW_WORDS = 2;
const ALL_ENTRIES = 0x7fffffff;

/** Tells the kernels where one step's entries lie. It is written afresh each step, so they keep no state. */
export class PageDirectoryWriter implements PageDirectory {
  readonly words: IntBuffer;
  sequenceCount = 0;
  rowsOffset = 0;
  private rowCount = 0;
  private length = 0;

  constructor(device: Device) {
    this.words = device.ints();
  }

  begin(sequences: number, rows: number): void {
    this.sequenceCount = 0;
    this.rowCount = 0;
    this.rowsOffset = SEQUENCE_WORDS * sequences;
    this.length = this.rowsOffset + ROW_WORDS * rows;
  }

  /** The next `rows` rows belong to a sequence whose lists already have room for them. */
  add(lists: PageLists, rows: number): void {
    const listsOffset = this.length;
    const pagesOffset = listsOffset + LIST_WORDS * lists.lengths.length;
    this.length = pagesOffset + lists.pages.length;
    this.words.reserve(this.length);
    const { ints } = this.words;

    const at = SEQUENCE_WORDS * this.sequenceCount++;
    ints[at] = this.rowCount;
    ints[at + 1] = rows;
    ints[at + 2] = listsOffset;
    for (let list = 0; list < lists.lengths.length; list++) {
      ints[listsOffset + LIST_WORDS * list] = pagesOffset + list * lists.stride;
      ints[listsOffset + LIST_WORDS * list + 1] = lists.lengths[list];
    }
    ints.set(lists.pages, pagesOffset);
    for (let later = rows - 1; later >= 0; later--) {
      const row = this.rowsOffset + ROW_WORDS * this.rowCount++;
      ints[row] = later;
      ints[row + 1] = ALL_ENTRIES;
    }
  }

  upload(): void {
    this.words.upload(this.length);
  }
}
