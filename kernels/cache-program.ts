import type { PagePool } from "./device.ts";
import type { IntBuffer } from "./int-buffer.ts";
import { ProgramWriter } from "./program-writer.ts";
import type { View } from "./view.ts";

export interface ColumnRange {
  start: number;
  count: number;
}

/** Sequences, page lists and rows, as the records in core/operations.h. It may cover only some rows of the batch. */
export interface PageDirectory {
  words: IntBuffer;
  sequencesOffset: number;
  sequenceCount: number;
  rowsOffset: number;
}

/** `count` page lists of each sequence, one per cache head. */
export interface CacheLists {
  pool: PagePool;
  first: number;
  count: number;
}

export interface CachedColumns {
  cache: CacheLists;
  columns: ColumnRange;
}

export interface KeyPart extends CachedColumns {
  queries: View;
}

/** Every variant of attention is a choice of columns: those of the keys and of the values may be the same. */
export interface Attention {
  /** A logit is the sum of one or two dot products. A part with fewer lists than the values shares each among heads. */
  keys: KeyPart[];
  values: CachedColumns;
  scale: number;
  output: View;
  /** One column per head. With it, results over different entries can be merged. */
  logSumExp?: View;
  /** A float32 for each slot of the values' pool, which is added to the scaled logits of a list's biased entries. */
  bias?: PagePool;
}

export interface PeakCounts {
  /** A logit is counted if its probability is at least this share of the largest. Minus infinity never is. */
  ratio: number;
  /** One column per head. */
  counts: View;
}

/** The operations on the KV cache, and on the scores that decide what it keeps. */
export class CacheProgram extends ProgramWriter {
  /** Stores each row's entries, one per cache head, in the last slot that the row can see. */
  append(rows: number, entries: View, directory: PageDirectory, cache: CacheLists): void {
    this.operation("append", rows).view(entries).directory(directory).lists(cache);
  }

  /** Softmax attention. The query heads divide evenly among the cache heads, in order. */
  attend(rows: number, directory: PageDirectory, { keys, values, scale, output, logSumExp, bias }: Attention): void {
    this.operation("attend", rows).directory(directory).lists(values.cache).range(values.columns).real(scale);
    this.view(output).int(logSumExp ? 1 : 0);
    if (logSumExp) this.view(logSumExp);
    this.keyParts(keys).int(bias ? 1 : 0);
    if (bias) this.pool(bias);
  }

  /** Makes the target, with its log-sum-exp, the attention over the entries of both. */
  merge(rows: number, source: View, sourceLogSumExp: View, target: View, targetLogSumExp: View): void {
    this.operation("merge", rows).view(source).view(sourceLogSumExp).view(target).view(targetLogSumExp);
  }

  /** Copies entries of the directory's one sequence out of their pages, one per row. */
  readEntries(rows: number, directory: PageDirectory, cache: CacheLists, firstEntry: number, target: View): void {
    this.operation("readEntries", rows).directory(directory).lists(cache).int(firstEntry).view(target);
  }

  /** Copies the entries that `slots` names from `firstSlot` on. A slot is page × pageEntries + place. */
  readSlots(rows: number, pool: PagePool, slots: IntBuffer, firstSlot: number, target: View): void {
    this.operation("readSlots", rows).pool(pool).int(firstSlot).int(slots.id).view(target);
  }

  /** The reverse of `readSlots`. What that read is stored again with no loss. */
  writeSlots(rows: number, source: View, slots: IntBuffer, firstSlot: number, pool: PagePool): void {
    this.operation("writeSlots", rows).pool(pool).int(firstSlot).int(slots.id).view(source);
  }

  /** Copies whole pages. The words from `first` on are pairs of a source page and a target page. */
  copyPages(count: number, source: PagePool, pairs: IntBuffer, first: number, target: PagePool): void {
    this.operation("copyPages", count).pool(source).int(first).int(pairs.id).pool(target);
  }

  /**
   * The scaled logits of the directory's one sequence, in float32 and with a column for each of the first entries.
   * Those that a row does not see, or that its list lacks, are minus infinity.
   */
  logits(
    rows: number,
    directory: PageDirectory,
    { keys, scale }: Pick<Attention, "keys" | "scale">,
    target: View,
  ): void {
    this.operation("logits", rows).directory(directory).real(scale).view(target).keyParts(keys);
  }

  /** In place, for each head alone. Nothing but minus infinity gives zeros. */
  softmax(rows: number, values: View, peaks?: PeakCounts): void {
    this.operation("softmax", rows)
      .view(values)
      .int(peaks ? 1 : 0);
    if (peaks) this.real(peaks.ratio).view(peaks.counts);
  }

  /** Adds each row in turn to the target's first. */
  sumRows(rows: number, source: View, target: View): void {
    this.operation("sumRows", rows).view(source).view(target);
  }

  /**
   * Item i is the row of `keys` that `order` names at `firstIndex + i`. Each even item finds the odd one in its `chunk`
   * of items with the highest cosine, the first among equals. A match is that item, or -1 if none, and the cosine.
   */
  matchNeighbours(
    count: number,
    keys: View,
    keyRows: number,
    order: IntBuffer,
    firstIndex: number,
    chunk: number,
    matches: IntBuffer,
  ): void {
    this.operation("matchNeighbours", count).int(keyRows).view(keys);
    this.int(firstIndex).int(order.id).int(chunk).int(matches.id);
  }

  /**
   * Replaces rows by weighted sums of rows. `records` starts with a row, a word offset and a count of terms for each
   * mix, and a term is a row and a weight. No mix may read a row that another writes.
   */
  mixRows(mixes: number, values: View, valueRows: number, records: IntBuffer): void {
    this.operation("mixRows", mixes).int(valueRows).view(values).int(records.id);
  }

  protected range({ start, count }: ColumnRange): this {
    return this.int(start).int(count);
  }

  protected directory({ words, sequencesOffset, sequenceCount, rowsOffset }: PageDirectory): this {
    return this.int(words.id).int(sequencesOffset).int(sequenceCount).int(rowsOffset);
  }

  protected pool({ buffer, pageEntries, width }: PagePool): this {
    return this.int(buffer).int(pageEntries).int(width);
  }

  protected lists({ pool, first, count }: CacheLists): this {
    return this.pool(pool).int(first).int(count);
  }

  protected keyParts(keys: readonly KeyPart[]): this {
    this.int(keys.length);
    for (const { queries, cache, columns } of keys) this.view(queries).lists(cache).range(columns);
    return this;
  }
}
