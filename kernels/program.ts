import type { ColumnRange } from "./cache-program.ts";
import type { Matrix } from "./device.ts";
import type { IntBuffer } from "./int-buffer.ts";
import type { SamplingBatch } from "./sampling.ts";
import { StateProgram } from "./state-program.ts";
import type { View } from "./view.ts";

export type * from "./cache-program.ts";
export type * from "./prefill-program.ts";
export type * from "./sparse-program.ts";
export type * from "./state-program.ts";

export interface Product {
  input: View;
  matrix: Matrix;
  output: View;
}

export interface Routing {
  chosen: number;
  scoring: "softmax" | "sigmoid";
  groups: number;
  keptGroups: number;
  scoresPerGroup: number;
  normalize: boolean;
  factor: number;
}

/** GELU is in its tanh form. */
const ACTIVATIONS = ["silu", "gelu", "sigmoid"] as const;
export type Activation = (typeof ACTIVATIONS)[number];

const REDUCTIONS = ["sum", "max"] as const;
export type Reduction = (typeof REDUCTIONS)[number];

/** The device operations. Each acts on the first `rows` rows of its views, and writes to the last argument. */
export class Program extends StateProgram {
  /** Looks up tokens in a table that starts at `firstToken`. Tokens that it lacks give zeros. */
  embed(rows: number, table: Matrix, firstToken: number, tokens: IntBuffer, scale: number, output: View): void {
    this.operation("embed", rows).int(table.id).int(firstToken).int(tokens.id).real(scale).view(output);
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

  /** target ×= source, which has the target's shape or one column per head. */
  multiply(rows: number, source: View, target: View): void {
    this.operation("multiply", rows).view(source).view(target);
  }

  /** Each head is normed alone. */
  rmsNorm(rows: number, source: View, gain: View, epsilon: number, target: View): void {
    this.operation("rmsNorm", rows).view(source).view(gain).real(epsilon).view(target);
  }

  /** The same with each head's mean taken away first, and a bias added last. */
  layerNorm(rows: number, source: View, gain: View, bias: View, epsilon: number, target: View): void {
    this.operation("layerNorm", rows).view(source).view(gain).view(bias).real(epsilon).view(target);
  }

  /** Per row and head, the cosines and then the sines of position times frequency, times `amplitude`. */
  rotaryTable(rows: number, positions: IntBuffer, frequencies: View, amplitude: number, table: View): void {
    this.operation("rotaryTable", rows).int(positions.id).view(frequencies).real(amplitude).view(table);
  }

  /** RoPE in place. Columns pair with their neighbours, or else half a head away. Heads share the table's in order. */
  rotate(rows: number, table: View, interleaved: boolean, target: View): void {
    this.operation("rotate", rows).view(table).int(Number(interleaved)).view(target);
  }

  /** output = input × matrixᵀ for each product. Neighbours with the same input prepare it once. */
  matmul(rows: number, products: readonly Product[]): void {
    this.operation("matmul", rows).int(products.length);
    for (const { input, matrix, output } of products) this.view(input).int(matrix.id).view(output);
  }

  /** In place. */
  activate(rows: number, activation: Activation, target: View): void {
    this.operation("activate", rows).int(ACTIVATIONS.indexOf(activation)).view(target);
  }

  /** target ×= activation(gates). */
  gate(rows: number, activation: Activation, gates: View, target: View): void {
    this.operation("gate", rows).int(ACTIVATIONS.indexOf(activation)).view(gates).view(target);
  }

  /** Chooses each row's experts, as pairs of an index and a weight. `bias` sways the choice but not the weights. */
  route(rows: number, logits: View, bias: View, routing: Routing, choices: IntBuffer): void {
    this.operation("route", rows)
      .view(logits)
      .view(bias)
      .int(routing.chosen)
      .int(Number(routing.scoring === "sigmoid"));
    this.int(routing.groups).int(routing.keptGroups).int(routing.scoresPerGroup);
    this.int(Number(routing.normalize)).real(routing.factor).int(choices.id);
  }

  /** Multiplies head k of each row by the matrix of that row's k-th choice. */
  expertMatmul(rows: number, input: View, experts: readonly Matrix[], choices: IntBuffer, output: View): void {
    this.operation("expertMatmul", rows).view(input).view(output).int(choices.id).int(experts.length);
    for (const { id } of experts) this.int(id);
  }

  /** Sums each row's heads, weighted as its choices are. */
  sumChoices(rows: number, values: View, choices: IntBuffer, target: View): void {
    this.operation("sumChoices", rows).view(values).int(choices.id).view(target);
  }

  /** Reduces over the ranks, in place. Every rank gets the same bits. */
  allReduce(rows: number, values: View, reduction: Reduction = "sum"): void {
    this.operation("allReduce", rows).view(values).int(REDUCTIONS.indexOf(reduction));
  }

  /** Gives every rank the values of rank `root`. */
  broadcast(rows: number, root: number, values: View): void {
    this.operation("broadcast", rows).view(values).int(root);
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
}
