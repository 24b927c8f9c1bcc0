import type { ReadingSettings } from "../../../common/policies/reading/registry.ts";
import { tileRows } from "../shared/attention-weights.ts";
import { overOwnLists, type Rows } from "../shared/rows.ts";
import { joined, range } from "../shared/selection.ts";
import type { PolicyTools } from "../shared/selector.ts";
import { History, type Network } from "./history.ts";
import { KeySketch } from "./key-sketch.ts";

/** Reads the pages that one layer chose a token ago, and chooses those for the next. */
export class LayerPredictor {
  private readonly history: History;
  private readonly sketch: KeySketch;
  /** For each unit: the sinks and the chosen pages, and the first of the local ones. Without it, a step reads all. */
  private choice?: { places: Int32Array; localFrom: number }[];

  constructor(
    private readonly tools: PolicyTools,
    private readonly layer: number,
    private readonly settings: ReadingSettings<"attention-predictor">,
    private readonly predictor: Network | "average" | "last",
    finalLength: number,
  ) {
    const pages = Math.ceil(finalLength / tools.context.cache.layers[layer].planes[0].pool.pageEntries);
    this.history = new History(tools, layer, settings.history, pages);
    this.sketch = new KeySketch(tools, layer, settings.sketch, finalLength);
  }

  /** Returns whether it has attended. */
  step(rows: Rows, takesDenseRow: boolean): boolean {
    const { bench, context } = this.tools;
    const { layer, choice } = this;
    if (choice) {
      const places = rows
        .unitsOf(layer)
        .map((unit, index) => joined([choice[index].places, range(choice[index].localFrom, rows.pagesOf(unit))]));
      const { directory, chosen } = rows.overPages(layer, places);
      const attention = overOwnLists(rows.attention(layer), rows.planesOf(layer)[0].first);
      context.cache.pager?.need(chosen);
      bench.program.attend(1, directory, attention);
      if (!takesDenseRow) {
        const { heads } = attention.output;
        const entries = Math.max(...places.map(({ length }) => length)) * rows.lists.pageEntries;
        const weights = bench.floats("weights", 1, heads * entries).splitHeads(heads);
        bench.program.logits(1, directory, attention, weights);
        bench.program.softmax(1, weights);
        this.history.append(
          rows,
          rows.position,
          1,
          weights,
          bench.push(places.flatMap((own) => [bench.push(own), own.length])),
        );
        // Later, their pages may have left the device.
        if (this.sketch.lag(rows) >= rows.lists.pageEntries) this.sketch.update(rows);
      }
    }
    if (!choice || takesDenseRow) this.takeDenseRows(rows, 0);
    this.predict(rows);
    return choice !== undefined;
  }

  /** Adds the rows from `first` on to the history, with a softmax over all the keys. */
  takeDenseRows(rows: Rows, first: number): void {
    const { bench, context } = this.tools;
    const heads = context.shard.queryHeads.count;
    const entries = rows.position + rows.count;
    const { history } = this.settings;
    this.sketch.update(rows);
    // Sizes come from the position and from all ranks' heads, since ranks that share a unit reduce each tile.
    const tile = tileRows(context.config.queryHeads, entries);
    const longest = Math.max(...rows.unitsOf(this.layer).map(({ lists }) => rows.lengthOf(lists[0].list)));
    for (let row = first; row < rows.count; ) {
      const count = Math.min(tile, rows.count - row, history - ((rows.position + row) % history));
      const weights = bench.floats("weights", count, heads * longest).splitHeads(heads);
      this.sketch.logits(rows, row, count, weights);
      bench.program.softmax(count, weights);
      this.history.append(rows, rows.position + row, count, weights);
      row += count;
    }
  }

  /** The choice is read as soon as the device next stops, and its pages are then sent for. */
  predict(rows: Rows): void {
    const { bench, context } = this.tools;
    const { sinkPages, localPages, chosenPages } = this.settings;
    const cuts = rows.unitsOf(this.layer).map((unit) => {
      const start = Math.min(sinkPages, rows.pagesOf(unit));
      const end = Math.max(start, rows.pagesOf(unit) - localPages);
      return { unit, start, end, count: Math.min(chosenPages, end - start) };
    });
    const widest = Math.max(...cuts.map(({ end }) => end));
    this.choice = undefined;
    if (widest - sinkPages <= chosenPages) return;

    const scores = this.history.forecast(rows.position + rows.count - 1, sinkPages, widest, this.predictor);
    const indices = bench.directory.take(cuts.length * chosenPages);
    const jobs = cuts.flatMap(({ start, end, count }, head) => [
      head,
      start,
      end,
      count,
      1,
      indices + head * chosenPages,
      -1,
      0,
    ]);
    bench.program.chooseLargest(cuts.length, scores, bench.words, bench.push(jobs));
    context.cache.pager?.awaitHint();
    bench.program.after(() => {
      const chosen = bench.readWords(indices, cuts.length * chosenPages);
      this.choice = cuts.map(({ unit, start, end, count }, head) => {
        const places = joined([range(0, start), chosen.subarray(head * chosenPages, head * chosenPages + count)]);
        rows.hint(unit, places);
        return { places, localFrom: end };
      });
    });
  }

  release(): void {
    this.history.release();
    this.sketch.release();
  }
}
