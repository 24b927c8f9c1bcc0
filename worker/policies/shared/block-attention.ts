// Block-sparse attention is the one kernel over other lists: each block of rows is a sequence, whose heads list the pages they read.
import type { PagePool } from "../../../kernels/device.ts";

import type { Attention, CachedColumns, CacheLists, PageDirectory } from "../../../kernels/program.ts";
import type { View } from "../../../kernels/view.ts";
import { PageDirectoryWriter } from "../../kv/page-directory.ts";
import { attendAndMerge } from "./attend-and-merge.ts";
import type { Rows } from "./rows.ts";
import type { PolicyTools } from "./selector.ts";

/** What one head reads for one block of rows. */
export interface Reads {
  /** Single entries, whose logits gain the logarithms of their runs. */
  anchors?: ArrayLike<number>;
  /** The start and the end of each range of entries, ascending. */
  ranges: readonly number[];
}

export interface BlockChoice {
  /** Rows in a block. */
  block: number;
  /** The rank's cache heads or its query heads, whichever choose. */
  heads: number;
  /** Every range starts on a multiple of it. 1, if there are anchors. */
  grain: number;
  /** `block` is counted from the prompt's start. Unless `joins`, the last range ends with the block's own rows. */
  readsOf(block: number, head: number): Reads;
  /** With anchors: for each cache head, the run of each of its entries. */
  runs?: readonly Float32Array[];
  /** The log-sum-exps of a softmax that the output already holds, over other entries. */
  joins?: View;
}

/** The rows as a sequence of their own, over all their entries. */
export interface Scored {
  directory: PageDirectory;
  attention: Attention;
}

const greatestDivisor = (one: number, other: number): number => (other ? greatestDivisor(other, one % other) : one);

/** The ranges of the blocks that `keeps`, among those before entry `end`. */
export function rangesOf(size: number, end: number, keeps: (block: number) => boolean): number[] {
  const ranges: number[] = [];
  for (let start = 0; start < end; start += size) {
    if (!keeps(start / size)) continue;
    if (ranges.at(-1) === start) ranges.pop();
    else ranges.push(start);
    ranges.push(Math.min(start + size, end));
  }
  return ranges;
}

/** Attends over entries that the host chooses in a pause, from scores that the device has just computed. */
export class BlockAttention {
  /** Of its own, since the step's has been uploaded by then. Pauses come one at a time, so every layer reuses it. */
  private readonly lists: PageDirectoryWriter;

  constructor(private readonly tools: PolicyTools) {
    const { device, shard } = tools.context;
    this.lists = new PageDirectoryWriter(device, [], shard.tokenSplit);
  }

  /** `score` records operations over all the rows' entries, and returns what chooses once they have run. */
  attend(rows: Rows, layer: number, place: number, score: (scored: Scored) => () => BlockChoice): void {
    const { context, bench } = this.tools;
    context.cache.pager?.need(bench.directory.wants(place, place + 1, rows.planesOf(layer)));
    const choose = score({ directory: bench.directory.alone(place, 0, rows.count), attention: rows.attention(layer) });
    bench.program.pause(async () => this.record(rows, layer, place, choose()));
  }

  private record(rows: Rows, layer: number, place: number, choice: BlockChoice): void {
    const { bench } = this.tools;
    const { block, heads, joins } = choice;
    const planes = rows.planesOf(layer);
    const grain = greatestDivisor(choice.grain, rows.lists.pageEntries);
    const grains = planes.map((plane) => this.grainsOf(plane, place, rows, grain));
    const whole = rows.attention(layer);
    const moved = <Part extends CachedColumns>(part: Part): Part => {
      const plane = planes.findIndex(({ first }) => first === part.cache.first);
      return {
        ...part,
        cache: { pool: { ...part.cache.pool, pageEntries: grain }, first: plane * heads, count: heads },
      };
    };
    const attention: Attention = { ...whole, keys: whole.keys.map(moved), values: moved(whole.values) };

    this.lists.begin(0, 0);
    const sequences = [];
    for (let first = 0; first < rows.count; first += block) {
      const count = Math.min(block, rows.count - first);
      const reads = Array.from({ length: heads }, (_, head) => choice.readsOf((rows.position + first) / block, head));
      const lists = grains.flatMap((byList) =>
        reads.map((own, head) => this.list(own, byList[Math.floor((head * byList.length) / heads)], grain)),
      );
      sequences.push({ rows: count, lists });
      const unseen = joins ? 0 : (count - 1) / 2;
      const entries = lists.slice(0, heads).reduce((sum, { length }) => sum + count * (length - unseen), 0);
      rows.addReads((entries * whole.output.heads) / heads);
    }
    const directory = this.lists.overBlocks(sequences, !joins);
    if (choice.runs) attention.bias = this.writeBiases(layer, choice.runs, grains[0]);
    this.lists.upload();
    if (joins) attendAndMerge(bench, rows.count, directory, attention, joins);
    else bench.program.attend(rows.count, directory, attention);
  }

  /** Each list of a plane, as pages of `grain` entries. The tiers have put its pages on the device by now. */
  private grainsOf({ first, count }: CacheLists, place: number, rows: Rows, grain: number): Int32Array[] {
    const { directory, words } = this.tools.bench;
    const [perPage, pages] = [rows.lists.pageEntries / grain, rows.mostPages];
    return Array.from({ length: count }, (_, head) => {
      const offset = directory.pagesOffset(place, first + head);
      const frames = words.ints.subarray(offset, offset + pages);
      if (perPage === 1) return frames;
      const grains = new Int32Array(pages * perPage);
      for (let page = 0, at = 0; page < pages; page++) {
        for (let part = 0; part < perPage; part++) grains[at++] = frames[page] * perPage + part;
      }
      return grains;
    });
  }

  private list({ anchors = [], ranges }: Reads, grains: Int32Array, grain: number) {
    let length = anchors.length;
    for (let at = 0; at < ranges.length; at += 2) length += ranges[at + 1] - ranges[at];
    const pagesOffset = this.lists.take(Math.ceil(length / grain));
    const { ints } = this.lists.words;
    let next = pagesOffset;
    for (let at = 0; at < anchors.length; at++) ints[next++] = grains[anchors[at]];
    for (let at = 0; at < ranges.length; at += 2) {
      const run = grains.subarray(ranges[at] / grain, Math.ceil(ranges[at + 1] / grain));
      ints.set(run, next);
      next += run.length;
    }
    return { pagesOffset, length, biased: anchors.length };
  }

  /** Biases belong to slots, which the tiers may have changed since the last chunk, so all are written again. */
  private writeBiases(layer: number, runs: readonly Float32Array[], slotsByHead: Int32Array[]): PagePool {
    const { context, bench } = this.tools;
    const [slots, biases]: number[][] = [[], []];
    for (const [head, own] of runs.entries()) {
      for (let entry = 0; entry < own.length; entry++) {
        if (own[entry] === 0) continue;
        slots.push(slotsByHead[head][entry]);
        biases.push(Math.log(own[entry]));
      }
    }
    const pool = { ...context.cache.biasOf(layer).byFrame, pageEntries: 1 };
    const source = bench.upload("anchor biases", Float32Array.from(biases), 1);
    bench.program.writeSlots(slots.length, source, this.lists.words, this.lists.push(slots), pool);
    return pool;
  }
}
