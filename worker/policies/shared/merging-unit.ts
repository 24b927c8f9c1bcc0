import { unitCount } from "../../../common/model/cache-units.ts";
import type { IntBuffer } from "../../../kernels/int-buffer.ts";
import type { View } from "../../../kernels/view.ts";
import type { LoadContext } from "../../models/context.ts";
import type { CacheEditor } from "./cache-editor.ts";
import { range } from "./selection.ts";
import type { Unit } from "./units.ts";
import type { Workbench } from "./workbench.ts";

/** For each even entry of a stretch, the odd one of its chunk that is most like it, or -1. */
export interface Edges {
  targets: Int32Array;
  cosines: Float32Array;
}

const MIX_WORDS = 3;
const TERM_WORDS = 2;

/**
 * Merges the entries of one unit at a time, on a copy in floats. Each row holds an entry and then its whole key, so that
 * one weighted sum serves both.
 */
export class MergingUnit {
  private readonly matches: IntBuffer;
  private readonly mixes: IntBuffer;
  private rows!: View;
  private keys!: View;
  /** By row. */
  private degrees: Int32Array = new Int32Array(0);
  /** The rows that are still entries, in order. */
  private live: Int32Array = new Int32Array(0);

  constructor(private readonly context: LoadContext) {
    this.matches = context.device.ints();
    this.mixes = context.device.ints();
  }

  get length(): number {
    return this.live.length;
  }

  begin(cache: CacheEditor, bench: Workbench, unit: Unit, degrees: ArrayLike<number> = []): void {
    const { config, shard, shards } = this.context;
    const length = cache.lengthOf(unit);
    const parts = this.context.cache.layers[unit.layer].reader?.keys ?? [];
    // When a unit is all the heads, the lists of the first plane are spread over the ranks.
    const isSpread = (first: number) =>
      unitCount(config, unit.layer) < config.cacheHeads && first === unit.lists[0].list;
    const widths = parts.map(({ cache, columns }) => columns.count * (isSpread(cache.first) ? config.cacheHeads : 1));
    const entryWidth = unit.lists.reduce((sum, { pool }) => sum + pool.width, 0);
    const keyWidth = widths.reduce((sum, width) => sum + width, 0);
    this.rows = bench.floats("merging", length, entryWidth + keyWidth);
    this.keys = this.rows.columns(entryWidth, keyWidth);
    cache.stage(unit, this.rows);

    for (const [place, { cache: plane, columns }] of parts.entries()) {
      const target = this.keys.columns(place === 0 ? 0 : widths[0], widths[place]);
      const firstHead = isSpread(plane.first) ? shard.cacheHeads.start : 0;
      let [start, head] = [0, firstHead];
      for (const { list, pool } of unit.lists) {
        if (list >= plane.first && list < plane.first + plane.count) {
          const source = this.rows.columns(start + columns.start, columns.count);
          bench.program.copy(length, source, target.columns(head++ * columns.count, columns.count));
        }
        start += pool.width;
      }
      if (!isSpread(plane.first)) continue;
      const byRank = shards.map(({ cacheHeads }, rank) => ({
        start: cacheHeads.start * columns.count,
        count: shards[rank - 1]?.cacheHeads.start === cacheHeads.start ? 0 : cacheHeads.count * columns.count,
      }));
      bench.program.allGather(length, byRank, target);
    }
    this.live = range(0, length);
    this.degrees = new Int32Array(length).fill(1);
    this.degrees.set(degrees);
  }

  async match(bench: Workbench, first: number, count: number, chunk: number): Promise<Edges> {
    const { matches } = this;
    const sources = Math.ceil(count / 2);
    matches.reserve(2 * sources);
    const order = bench.push(this.live.subarray(first, first + count));
    bench.program.matchNeighbours(count, this.keys, this.degrees.length, bench.indices, order, chunk, matches);
    await bench.run();
    matches.download(2 * sources);
    const edges = { targets: new Int32Array(sources), cosines: new Float32Array(sources) };
    for (let source = 0; source < sources; source++) {
      edges.targets[source] = matches.ints[2 * source];
      edges.cosines[source] = matches.floats[2 * source + 1];
    }
    return edges;
  }

  /** Each target becomes the mean, by degree, of itself and its sources, which vanish. */
  merge(bench: Workbench, edges: readonly [source: number, target: number][]): void {
    const { live, degrees, mixes } = this;
    const members = new Map<number, number[]>();
    for (const [source, target] of edges) {
      const rows = members.get(target) ?? [live[target]];
      members.set(target, rows);
      rows.push(live[source]);
      live[source] = -1;
    }
    let [mix, term] = [0, MIX_WORDS * members.size];
    mixes.reserve(term + TERM_WORDS * (members.size + edges.length));
    const { ints, floats } = mixes;
    for (const rows of members.values()) {
      const total = rows.reduce((sum, row) => sum + degrees[row], 0);
      ints[mix++] = rows[0];
      ints[mix++] = term;
      ints[mix++] = rows.length;
      for (const row of rows) {
        ints[term++] = row;
        floats[term++] = degrees[row] / total;
      }
      degrees[rows[0]] = total;
    }
    mixes.upload(term);
    bench.program.mixRows(members.size, this.rows, degrees.length, mixes);
    let length = 0;
    for (const row of live) if (row >= 0) live[length++] = row;
    this.live = live.subarray(0, length);
  }

  /** Returns the entries' degrees. */
  async end(cache: CacheEditor, unit: Unit): Promise<Int32Array> {
    const degrees = this.live.map((row) => this.degrees[row]);
    await cache.unstage(unit, this.rows, this.live, new Float32Array(degrees).map(Math.log));
    return degrees;
  }
}
