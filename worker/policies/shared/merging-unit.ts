import type { IntBuffer } from "../../../kernels/int-buffer.ts";
import type { LoadContext } from "../../models/context.ts";
import type { CacheEditor } from "./cache-editor.ts";
import { range } from "./selection.ts";
import { averageRows, type Staged, stageUnit } from "./staged-unit.ts";
import type { Unit } from "./units.ts";
import type { Workbench } from "./workbench.ts";

/** For each even entry of a stretch, the odd one of its chunk that is most like it, or -1. */
export interface Edges {
  targets: Int32Array;
  cosines: Float32Array;
}

/** Merges the entries of one unit at a time, on a copy in floats. */
export class MergingUnit {
  private readonly matches: IntBuffer;
  private readonly mixes: IntBuffer;
  private staged!: Staged;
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
    const length = cache.lengthOf(unit);
    this.staged = stageUnit(this.context, cache, bench, unit, 0, length);
    this.live = range(0, length);
    this.degrees = new Int32Array(length).fill(1);
    this.degrees.set(degrees);
  }

  async match(bench: Workbench, first: number, count: number, chunk: number): Promise<Edges> {
    const { matches } = this;
    const sources = Math.ceil(count / 2);
    matches.reserve(2 * sources);
    const order = bench.push(this.live.subarray(first, first + count));
    bench.program.matchNeighbours(count, this.staged.keys, this.staged.count, bench.words, order, chunk, matches);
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
    const groups = [...members.values()];
    averageRows(bench, mixes, this.staged, groups, degrees);
    for (const rows of groups) degrees[rows[0]] = rows.reduce((sum, row) => sum + degrees[row], 0);
    let length = 0;
    for (const row of live) if (row >= 0) live[length++] = row;
    this.live = live.subarray(0, length);
  }

  /** Returns the entries' degrees. */
  async end(cache: CacheEditor, unit: Unit): Promise<Int32Array> {
    const degrees = this.live.map((row) => this.degrees[row]);
    await cache.unstage(unit, this.staged.rows, this.live, new Float32Array(degrees).map(Math.log));
    return degrees;
  }
}
