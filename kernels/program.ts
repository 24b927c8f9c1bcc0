import type { Matrix, PagePool } from "./device.ts";
import type { IntBuffer } from "./int-buffer.ts";
import { ProgramWriter } from "./program-writer.ts";
import type { SamplingBatch } from "./sampling.ts";
import type { View } from "./view.ts";

export interface Product {
  input: View;
  matrix: Matrix;
  output: View;
}

export interface ColumnRange {
  start: number;
  count: number;
}

/** A step's sequences, page lists and rows; core/operations.h has the records. */
export interface PageDirectory {
  words: IntBuffer;
  sequenceCount: number;
  rowsOffset: number;
}

/** `count` page lists of each sequence, one per cache head. */
export interface CacheLists {
  pool: PagePool;
  first: number;
  count: number;
}

export interface Attention {
  queries: View;
  output: View;
  cache: CacheLists;
  /** The columns of an entry that serve as its key and as its value. They may overlap. */
  key: ColumnRange;
  value: ColumnRange;
  scale: number;
}

const ACTIVATIONS = ["silu"] as const;
export type Activation = (typeof ACTIVATIONS)[number];

/** The device operations. Each acts on the first `rows` rows of its views, and writes to the last argument. */
export class Program extends ProgramWriter {
  /** Looks up tokens in a table that starts at `firstToken`. Tokens that it lacks give zeros. */
  embed(rows: number, table: Matrix, firstToken: number, tokens: IntBuffer, output: View): void {
    this.operation("embed", rows).int(table.id).int(firstToken).int(tokens.id).view(output);
  }

  copy(rows: number, source: View, target: View): void {
    this.operation("copy", rows).view(source).view(target);
  }

  /** Copies the rows that `indices` names from `firstIndex` on, out of `sourceRows`. */
  gatherRows(
    rows: number,
    source: View,
    sourceRows: number,
    indices: IntBuffer,
    firstIndex: number,
    target: View,
  ): void {
    this.operation("gatherRows", rows).int(sourceRows).view(source).int(firstIndex).int(indices.id).view(target);
  }

  add(rows: number, source: View, target: View): void {
    this.operation("add", rows).view(source).view(target);
  }

  /** Each head is normed alone. */
  rmsNorm(rows: number, source: View, gain: View, epsilon: number, target: View): void {
    this.operation("rmsNorm", rows).view(source).view(gain).real(epsilon).view(target);
  }

  /** Per row, the cosines and then the sines of position times frequency. */
  rotaryTable(rows: number, positions: IntBuffer, frequencies: View, table: View): void {
    this.operation("rotaryTable", rows).int(positions.id).view(frequencies).view(table);
  }

  /** RoPE in place. Columns pair with their neighbours, or else with those half a head away. */
  rotate(rows: number, table: View, interleaved: boolean, target: View): void {
    this.operation("rotate", rows).view(table).int(Number(interleaved)).view(target);
  }

  /** output = input × matrixᵀ for each product. Neighbours with the same input prepare it once. */
  matmul(rows: number, products: readonly Product[]): void {
    this.operation("matmul", rows).int(products.length);
    for (const { input, matrix, output } of products) this.view(input).int(matrix.id).view(output);
  }

  /** target ×= activation(gates). */
  gate(rows: number, activation: Activation, gates: View, target: View): void {
    this.operation("gate", rows).int(ACTIVATIONS.indexOf(activation)).view(gates).view(target);
  }

  /** Stores each row's entries, one per cache head, in the last slot that the row can see. */
  append(rows: number, entries: View, directory: PageDirectory, cache: CacheLists): void {
    this.operation("append", rows).view(entries).pages(directory, cache);
  }

  /** Softmax attention. The query heads divide evenly among the cache heads, in order. */
  attend(rows: number, directory: PageDirectory, { queries, output, cache, key, value, scale }: Attention): void {
    this.operation("attend", rows).view(queries).view(output).pages(directory, cache);
    this.range(key).range(value).real(scale);
  }

  /** Sums over the ranks, in place. Every rank gets the same bits. */
  allReduce(rows: number, values: View): void {
    this.operation("allReduce", rows).view(values);
  }

  /** Each rank fills in the columns that the others hold. */
  allGather(rows: number, columnsByRank: readonly ColumnRange[], values: View): void {
    this.operation("allGather", rows).view(values).int(columnsByRank.length);
    for (const columns of columnsByRank) this.range(columns);
  }

  /** Draws or scores a token for each row of logits, as the batch's rows from `firstRow` on ask. */
  sample(rows: number, logits: View, firstRow: number, batch: SamplingBatch): void {
    this.operation("sample", rows).int(firstRow).view(logits);
    this.int(batch.rows.id).int(batch.adjustments.id).int(batch.results.id);
  }

  private range({ start, count }: ColumnRange): this {
    return this.int(start).int(count);
  }

  private pages(directory: PageDirectory, { pool, first, count }: CacheLists): this {
    this.int(directory.words.id).int(directory.sequenceCount).int(directory.rowsOffset);
    return this.int(pool.buffer).int(pool.pageEntries).int(pool.width).int(first).int(count);
  }
}
