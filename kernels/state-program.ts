import type { CacheLists, PageDirectory } from "./cache-program.ts";
import type { PagePool } from "./device.ts";
import type { IntBuffer } from "./int-buffer.ts";
import { PrefillProgram } from "./prefill-program.ts";
import type { View } from "./view.ts";

/**
 * `count` records of four words from word `offset` on: a sequence's first row, its rows, the first row's position, and its
 * slot. They go in the order of their rows, and no two share a slot. Rows of no run are left alone.
 */
export interface Runs {
  words: IntBuffer;
  offset: number;
  count: number;
  /** The rows of a view of states. */
  slots: number;
}

export interface Taps {
  taps: number;
  dilation: number;
  /** One row, which stands for every position before 0. */
  padding: View;
}

export interface DeltaInputs {
  /** Normalised and scaled already, as are the keys. */
  queries: View;
  keys: View;
  values: View;
  /** One column per head, as for the strengths. */
  decays: View;
  strengths: View;
  /** One row, with one column per head. */
  rates: View;
}

export interface RetainedAttention {
  /** An entry is a key and then a value, each of the queries' width. */
  cache: CacheLists;
  queries: View;
  scale: number;
  /** For each row and cache head, that of the token which the row offers. */
  scores: View;
  window: number;
  sinks: number;
  /** Page slot × cache heads + head is a head's store. Its entries are the capacity, sinks included. */
  store: PagePool;
  /** A state of 2 × capacity + 1 columns for each cache head. */
  ranking: View;
  output: View;
  logSumExp: View;
  /** One column per cache head, to which the number of entries that the row found is added. */
  reads: View;
}

/**
 * The operations that carry a state from one chunk of a sequence to the next. A run at position 0 ignores what its slot holds,
 * so no state is ever cleared. A row's bits depend neither on the batch nor on where the chunks are cut.
 */
export class StateProgram extends PrefillProgram {
  /**
   * For each row at position p, the source's rows at p - (taps - 1) × dilation, …, p - dilation, p, end to end in each head.
   * The history has (taps - 1) × dilation × width columns for each head. It is a ring, so a step moves only its own rows.
   */
  lookBack(
    rows: number,
    runs: Runs,
    source: View,
    { taps, dilation, padding }: Taps,
    history: View,
    target: View,
  ): void {
    this.stateful("lookBack", rows, runs).view(source).int(taps).int(dilation).view(padding).view(target);
    if (taps > 1) this.view(history);
  }

  /**
   * Gated DeltaNet. With a = exp(-rate × softplus(decay)) and β = sigmoid(strength), each row makes its head's state
   * S = a S (I - β k kᵀ) + β v kᵀ, and its output S q. The state has a column for each pair of a key's and a value's.
   */
  deltaRule(rows: number, runs: Runs, inputs: DeltaInputs, state: View, output: View): void {
    this.stateful("deltaRule", rows, runs).view(inputs.queries).view(inputs.keys).view(inputs.values);
    this.view(inputs.decays).view(inputs.strengths).view(inputs.rates).view(state).view(output);
  }

  /**
   * LTE's store of entries that have left the window. Run r has the rows of the directory's sequence r. Each row first attends
   * over the store, as `attend` would. From position window - 1 on, it then offers the oldest entry that it sees in the
   * directory. A sink stays for good. Another needs a score above 0.5, and takes a free place or else that of the lowest score,
   * the newest among equals, if its own is higher.
   */
  attendRetained(rows: number, runs: Runs, directory: PageDirectory, retained: RetainedAttention): void {
    const { cache, queries, scale, scores, window, sinks, store, ranking, output, logSumExp, reads } = retained;
    this.stateful("attendRetained", rows, runs).directory(directory).lists(cache).view(queries).real(scale);
    this.view(scores).int(window).int(sinks).pool(store).view(ranking).view(output).view(logSumExp).view(reads);
  }

  private stateful(name: string, rows: number, { words, offset, count, slots }: Runs): this {
    return this.operation(name, rows).int(words.id).int(offset).int(count).int(slots);
  }
}
