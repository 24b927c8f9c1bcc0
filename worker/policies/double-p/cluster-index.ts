import type { ReadingSettings } from "../../../common/policies/reading/registry.ts";
import type { PagePool } from "../../../kernels/device.ts";
import type { IntBuffer } from "../../../kernels/int-buffer.ts";
import type { CacheEditor } from "../shared/cache-editor.ts";
import { range } from "../shared/selection.ts";
import type { PolicyTools } from "../shared/selector.ts";
import { averageRows, stageUnit } from "../shared/staged-unit.ts";
import type { Unit } from "../shared/units.ts";

type Settings = ReadingSettings<"double-p">;

/** No list of `length` entries has more clusters. */
export const mostClusters = (length: number, { cluster, segment, interval }: Settings) =>
  Math.ceil(length / cluster) + Math.ceil(length / Math.min(segment, interval)) + 1;

/** The clusters of one layer's keys, for one sequence. They stay on the device, wherever the pages are. */
export class ClusterIndex {
  readonly capacity: number;
  /** For each plane, the mean entries. Each list has `capacity` pages of one entry. */
  readonly centroids: PagePool[];
  /** The logarithms of the clusters' sizes, as a bias for the first plane. */
  readonly sizes: PagePool;
  /** For each unit, `finalLength` words: the cluster of each entry. */
  readonly clusterOf: IntBuffer;
  /** By the unit's place in the layer. */
  readonly extents: { entries: number; clusters: number }[];

  constructor(
    private readonly tools: PolicyTools,
    private readonly layer: number,
    private readonly settings: Settings,
    private readonly finalLength: number,
  ) {
    const { device, cache } = tools.context;
    const { planes } = cache.layers[layer];
    this.capacity = mostClusters(finalLength, settings);
    this.centroids = planes.map(({ pool, count }) =>
      device.pagePool(pool.type === "float32" ? pool.type : "bfloat16", count * this.capacity, 1, pool.width),
    );
    this.sizes = device.pagePool("float32", planes[0].count * this.capacity, 1, 1);
    this.extents = (tools.layers.get(layer) ?? []).map(() => ({ entries: 0, clusters: 0 }));
    this.clusterOf = device.ints();
    this.clusterOf.reserve(this.extents.length * finalLength);
    this.clusterOf.ints.fill(-1);
    this.clusterOf.upload(this.extents.length * finalLength);
  }

  /** Which plane a list is in, and where its centroids start there. */
  locate(list: number): { plane: number; firstCentroid: number } {
    const { planes } = this.tools.context.cache.layers[this.layer];
    const plane = planes.findLastIndex(({ first }) => first <= list);
    return { plane, firstCentroid: (list - planes[plane].first) * this.capacity };
  }

  /** Clusters the entries that have left the recent window, if enough have. */
  async extend(cache: CacheEditor, mixes: IntBuffer): Promise<void> {
    const { sinks, recent, segment, interval, denseBelow } = this.settings;
    for (const [place, unit] of (this.tools.layers.get(this.layer) ?? []).entries()) {
      const length = cache.lengthOf(unit);
      const { entries } = this.extents[place];
      if (entries === 0 && length >= denseBelow) {
        for (let start = sinks; start < length - recent; start += segment) {
          await this.addSegment(cache, mixes, unit, place, start, Math.min(start + segment, length - recent));
        }
      } else if (entries > 0 && length - recent - entries >= interval) {
        await this.addSegment(cache, mixes, unit, place, entries, entries + interval);
      }
    }
  }

  release(): void {
    for (const buffer of [this.clusterOf.id, this.sizes.buffer, ...this.centroids.map(({ buffer }) => buffer)]) {
      this.tools.context.device.release(buffer);
    }
  }

  private async addSegment(
    cache: CacheEditor,
    mixes: IntBuffer,
    unit: Unit,
    place: number,
    start: number,
    end: number,
  ) {
    const { context, bench } = this.tools;
    const { program, words } = bench;
    const extent = this.extents[place];
    const staged = stageUnit(context, cache, bench, unit, start, end);
    const wanted = Math.ceil(staged.count / this.settings.cluster);
    const assignments = bench.directory.take(staged.count);
    program.clusterRows(staged.count, staged.keys, wanted, this.settings.iterations, words, assignments);
    await bench.run();

    const members = Array.from({ length: wanted }, (): number[] => []);
    for (const [row, cluster] of bench.readWords(assignments, staged.count).entries()) members[cluster].push(row);
    const clusters = members.filter(({ length }) => length > 0);
    const offset = place * this.finalLength + start;
    for (const [cluster, rows] of clusters.entries())
      for (const row of rows) this.clusterOf.ints[offset + row] = extent.clusters + cluster;
    this.clusterOf.upload(staged.count, offset);

    averageRows(bench, mixes, staged, clusters);
    const sizes = bench.upload(
      "biases",
      Float32Array.from(clusters, ({ length }) => Math.log(length)),
      1,
    );
    const firstRows = bench.push(clusters.map(([row]) => row));
    let column = 0;
    for (const { list, pool } of unit.lists) {
      const { plane, firstCentroid } = this.locate(list);
      const slots = bench.push(
        range(firstCentroid + extent.clusters, firstCentroid + extent.clusters + clusters.length),
      );
      const means = bench.floats("moving", clusters.length, pool.width);
      program.gatherRows(
        clusters.length,
        staged.rows.columns(column, pool.width),
        staged.count,
        words,
        firstRows,
        means,
      );
      program.writeSlots(clusters.length, means, words, slots, this.centroids[plane]);
      if (plane === 0) program.writeSlots(clusters.length, sizes, words, slots, this.sizes);
      column += pool.width;
    }
    await bench.run();
    extent.entries = end;
    extent.clusters += clusters.length;
  }
}
