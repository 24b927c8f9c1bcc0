import { unitCount, unitsOn } from "../../../common/model/cache-units.ts";
import type { ReadingSettings } from "../../../common/policies/reading/registry.ts";
import type { CacheLists } from "../../../kernels/program.ts";
import { View } from "../../../kernels/view.ts";
import { sumHeadsByGroup } from "../shared/head-sums.ts";
import { overOwnLists, Rows } from "../shared/rows.ts";
import type { PolicyTools } from "../shared/selector.ts";
import { type ClusterIndex, mostClusters } from "./cluster-index.ts";

type Settings = ReadingSettings<"double-p">;

/** One decode step of one sequence: each cluster is read exactly, stood in for by its centroid, or skipped. */
export class ClusterAttention {
  /** Where the chosen slots go. Layers run in turn, so they share it. */
  private readonly slotsOffset: number;
  private readonly clusters: number;
  private readonly wordsPerList: number;

  constructor(
    private readonly tools: PolicyTools,
    readonly rows: Rows,
    private readonly settings: Settings,
    private readonly finalLength: number,
  ) {
    this.clusters = mostClusters(rows.position + 1, settings);
    this.wordsPerList = rows.position + 1 + this.clusters;
    this.slotsOffset = tools.bench.directory.take((tools.context.shard.cacheHeads.count + 1) * this.wordsPerList);
  }

  /** `lastPages` are by list, and kept only with tiers. */
  attend(layer: number, index: ClusterIndex, counts: View, lastPages: Int32Array[]): void {
    const { rows, wordsPerList } = this;
    const { bench, context } = this.tools;
    const { program, directory, words } = bench;
    const lists = rows.unitsOf(layer).flatMap((unit, head) => unit.lists.map((own) => ({ ...own, unit, head })));
    const listsAt = (shift: number) =>
      directory.overLists(
        lists.map((_, at) => ({ pagesOffset: this.slotsOffset + at * wordsPerList + shift, length: 0 })),
      );
    const [exact, approximate] = [listsAt(0), listsAt(rows.position + 1)];
    const jobs = lists.flatMap(({ list, head }, at) => {
      const { clusters, entries } = index.extents[head];
      const pages = [bench.push(rows.lists.pagesOf(list)), rows.lengthOf(list)];
      return [
        head,
        clusters,
        head * this.finalLength,
        entries,
        ...pages,
        exact.recordOf(at),
        approximate.recordOf(at),
        index.locate(list).firstCentroid,
      ];
    });
    const { pager } = context.cache;

    const tally = counts.fromRow(rows.firstRow).headRange(0, lists.length);
    program.copy(1, bench.zeros(tally), tally);
    const { p1, p2 } = this.settings;
    const shares = this.shares(layer, index);
    program.chooseClusters(
      lists.length,
      shares,
      p1,
      p2,
      index.clusterOf,
      words,
      bench.push(jobs),
      rows.lists.pageEntries,
      tally,
    );
    program.after(() => {
      const read = bench.read(tally, lists.length);
      for (const [at, { unit, list }] of lists.entries())
        if (list === unit.lists[0].list) rows.addReads(unit.queryHeads * read[at]);
    });
    if (pager) {
      for (const { pool, list } of lists) pager.hint(pool, lastPages[list] ?? []);
      const decided = () =>
        lists.map(({ pool, list }, at) => {
          const [offset, count] = bench.readWords(exact.recordOf(at), 2);
          const [firstCentroid, centroids] = bench.readWords(approximate.recordOf(at), 3);
          // The upload that follows may span these too.
          bench.readWords(firstCentroid, centroids);
          lastPages[list] = Int32Array.from(
            new Set(bench.readWords(offset, count).map((slot) => slot / pool.pageEntries)),
          );
          return { sequence: rows.sequence, pool, words, offset, count, bySlot: true };
        });
      pager.needOnceDecided(decided, Rows.pagesByPool(lists.map(({ pool }) => ({ pool, count: rows.mostPages }))));
    }

    const attention = rows.attention(layer);
    const [{ first }] = rows.planesOf(layer);
    const { heads, width } = attention.output;
    const parts = bench.floats("cluster parts", 1, heads * (width + 2)).splitHeads(heads);
    const [output, logSumExp, exactLogSumExp] = [
      parts.columns(0, width),
      parts.columns(width, 1),
      parts.columns(width + 1, 1),
    ];
    program.attend(1, exact, {
      ...overOwnLists(attention, first, ({ pool }) => ({ ...pool, pageEntries: 1 })),
      logSumExp: exactLogSumExp,
    });
    const overCentroids = overOwnLists(attention, first, (plane) => index.centroids[index.locate(plane.first).plane]);
    program.attend(1, approximate, { ...overCentroids, bias: index.sizes, output, logSumExp });
    program.merge(1, output, logSumExp, attention.output, exactLogSumExp);
  }

  /** Each cluster's estimated share of the softmax, summed over its unit's query heads. */
  private shares(layer: number, index: ClusterIndex): View {
    const { rows, tools, clusters } = this;
    const { bench, context } = tools;
    const { config, shard } = context;
    const [{ first, count: cacheHeads }] = rows.planesOf(layer);
    const heads = shard.queryHeads.count;
    const lists = rows.unitsOf(layer).flatMap((unit, head) =>
      unit.lists.map(({ list }) => ({
        pagesOffset: bench.push([index.locate(list).firstCentroid / index.capacity]),
        length: index.extents[head].clusters,
      })),
    );
    const asWholeLists = (plane: CacheLists) => ({
      ...index.centroids[index.locate(plane.first).plane],
      pageEntries: index.capacity,
    });
    const weights = bench.floats("weights", 1, heads * clusters).splitHeads(heads);
    bench.program.logits(
      1,
      bench.directory.overLists(lists),
      overOwnLists(rows.attention(layer), first, asWholeLists),
      weights,
    );
    const group = heads / cacheHeads;
    const sizes = new View(index.sizes.buffer, 0, index.capacity, clusters, group, 0);
    bench.program.add(cacheHeads, sizes, new View(weights.buffer, 0, group * clusters, clusters, group, clusters));
    bench.program.softmax(1, weights);
    return sumHeadsByGroup(tools, "head sums", weights, unitsOn(config, layer, shard), unitCount(config, layer));
  }
}
