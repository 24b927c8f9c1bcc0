import { type CachedColumns, type CacheLists, CacheProgram, type PageDirectory } from "./cache-program.ts";
import type { IntBuffer } from "./int-buffer.ts";
import type { View } from "./view.ts";

export interface ForecastSpec {
  /** Of the history, which is a ring. */
  rows: number;
  /** The oldest row's place in the ring. */
  oldest: number;
  channels: readonly [number, number];
  inputScale: number;
  /** From this column on, every row is computed again. */
  staleFrom: number;
}

const SPARSE_RULES = ["top-k", "post", "pre"] as const;

const DROPPED_MASSES = ["none", "exact", "exp-threshold", "offline"] as const;
export type DroppedMass = (typeof DROPPED_MASSES)[number];

export type SparseRule =
  | { kind: "top-k"; k: number }
  | {
      /** Whether the threshold is on probabilities or on logits. */
      kind: "post" | "pre";
      /** For each row and head: theta, or its logarithm for "post", and then the offline E. */
      thresholds: View;
      /** What E, the dropped part of the denominator, is taken to be. For "post" it is always exact. */
      dropped: DroppedMass;
      gamma: number;
    };

/** A stride is the tokens from one compressed entry's start to the next one's. */
export interface BlockShape {
  stridesPerBlock: number;
  stridesPerEntry: number;
  pagesPerBlock: number;
}

export interface ThresholdedAttention {
  /** An entry is a key of unit length for each view and then a value, each of the output's width. */
  cache: CacheLists;
  /** Each head's views, end to end. */
  queries: View;
  /** Of each row in its sequence. */
  positions: IntBuffer;
  /** 1 or 2. */
  views: number;
  /** A whole number from 1 to 8. */
  power: number;
  beta: number;
  kappa: number;
  /** The factor of the second view. It is clamped to [0, 1]. */
  inhibition: number;
  output: View;
  /** One column per cache head, to which the number of visible values that were not read is added. */
  skipped: View;
}

/** The operations that choose what attention reads. Their records are those of core/sparse_operations.h. */
export class SparseProgram extends CacheProgram {
  /** Writes each column's minimum and maximum over the rows to the first row of `least` and `most`. */
  boundRows(rows: number, source: View, least: View, most: View): void {
    this.operation("boundRows", rows).view(source).view(least).view(most);
  }

  /**
   * Each `LargestJob` from word `first` on takes the largest of some columns of one head, with NaN lowest. It writes
   * their numbers in ascending order and, unless it has no source, the source's words at those numbers. Ties go to the lower
   * column on every device, or with `laterWinsTies` to the higher.
   */
  chooseLargest(jobs: number, scores: View, words: IntBuffer, first: number): void {
    this.operation("chooseLargest", jobs).view(scores).int(words.id).int(first);
  }

  /**
   * The largest weight of each page of entries, over the query heads of each head of the target. Page p goes to column p
   * if `placesOffset` is -1, and otherwise to the p-th column that the head's `PlacesRecord` lists. The rest become 0.
   */
  poolWeights(
    rows: number,
    weights: View,
    pageEntries: number,
    words: IntBuffer,
    placesOffset: number,
    target: View,
  ): void {
    this.operation("poolWeights", rows).view(weights).int(pageEntries).int(words.id).view(target);
    this.int(Number(placesOffset !== -1));
    if (placesOffset !== -1) this.int(placesOffset);
  }

  /**
   * NSA's scores of blocks. Column c of the weights is compressed entry c - (stridesPerEntry - 1), and any past their width
   * count as 0. An entry counts once for each stride that it shares with a block, and the query heads of each head of the target
   * are then summed in order. The target has a column for each page, with the score of its block.
   */
  scoreBlocks(rows: number, weights: View, shape: BlockShape, target: View): void {
    this.operation("scoreBlocks", rows).view(weights);
    this.int(shape.stridesPerBlock).int(shape.stridesPerEntry).int(shape.pagesPerBlock).view(target);
  }

  /**
   * outputs = readout · relu(conv(relu(conv(inputScale × history)))), with 3 × 3 kernels and zero padding, for each unit
   * (head). `network` holds each layer's weights and biases, as PyTorch orders them, and then the readout. Only what a
   * shift makes stale is written: the two oldest and three newest rows, and the stale columns.
   */
  forecast(units: number, history: View, spec: ForecastSpec, network: View, outputs: View): void {
    this.operation("forecast", units).int(spec.rows).view(history).view(outputs).int(spec.oldest);
    this.real(spec.inputScale).int(spec.staleFrom).int(spec.channels[0]).int(spec.channels[1]).view(network);
  }

  /**
   * K-means from evenly spaced rows. Ties go to the lower cluster, and an empty one keeps its centroid. Writes each
   * row's last cluster from word `first` on.
   */
  clusterRows(
    rows: number,
    keys: View,
    clusters: number,
    iterations: number,
    assignments: IntBuffer,
    first: number,
  ): void {
    this.operation("clusterRows", rows).view(keys).int(clusters).int(iterations).int(first).int(assignments.id);
  }

  /**
   * Each `ClusterJob` from word `first` on ranks its clusters by their shares. The fewest that hold `p2` of the sum are
   * exact, as are entries of no cluster, and the others of the fewest that hold `p1` are approximated. It fills a list
   * of the exact entries' slots and one of the approximated clusters' centroids, and adds their lengths to its count.
   */
  chooseClusters(
    jobs: number,
    shares: View,
    p1: number,
    p2: number,
    index: IntBuffer,
    words: IntBuffer,
    first: number,
    pageEntries: number,
    counts: View,
  ): void {
    this.operation("chooseClusters", jobs).view(shares).real(p1).real(p2).int(index.id).int(words.id);
    this.int(pageEntries).view(counts).int(first);
  }

  /**
   * In place: each head's softmax over the entries that the rule keeps, which include the first largest, and 0 elsewhere.
   * A NaN spoils the head's whole row. With c = R / (R + E), its statistics are ln c, ln(1 - c) and the kept count. Where
   * top-k drops some, the middle of its cut as a logit and as a log-probability, and the exact E, follow; else zeros.
   */
  sparsify(rows: number, logits: View, rule: SparseRule, statistics: View): void {
    this.operation("sparsify", rows).view(logits).view(statistics).int(SPARSE_RULES.indexOf(rule.kind));
    if (rule.kind === "top-k") this.int(rule.k);
    else this.view(rule.thresholds).int(DROPPED_MASSES.indexOf(rule.dropped)).real(rule.gamma);
  }

  /** Sums the first values of the directory's one sequence by their weights. One whose weight is 0 is not read. */
  mixValues(rows: number, directory: PageDirectory, weights: View, values: CachedColumns, output: View): void {
    this.operation("mixValues", rows).directory(directory).view(weights);
    this.lists(values.cache).range(values.columns).view(output);
  }

  /**
   * TDA, before its norm. At position t, a view gives an entry max(q · k - τ, 0) ^ power, where
   * τ = beta × sqrt(2 max(ln((t + 1) / kappa), 0) / width). The values are summed by the first view's weights less `inhibition`
   * times the second's. One whose weight is 0 for every query head of its group is not read.
   */
  attendThresholded(rows: number, directory: PageDirectory, attention: ThresholdedAttention): void {
    const { cache, queries, positions, views, power, beta, kappa, inhibition, output, skipped } = attention;
    this.operation("attendThresholded", rows).directory(directory).lists(cache).view(queries).int(positions.id);
    this.int(views).real(power).real(beta).real(kappa).real(inhibition).view(output).view(skipped);
  }
}
