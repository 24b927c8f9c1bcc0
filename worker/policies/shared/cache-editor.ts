import type { View } from "../../../kernels/view.ts";
import type { KeptEntries } from "../../../proto/generated/headshard/worker/v1/worker.ts";
import type { PageLists } from "../../kv/page-lists.ts";
import type { SequenceCache } from "../../kv/sequence-cache.ts";
import { range } from "./selection.ts";
import type { PolicyTools } from "./selector.ts";
import { Slots } from "./slots.ts";
import type { Unit } from "./units.ts";
import type { Workbench } from "./workbench.ts";

/** Records a change to all the kept entries of one list, on their way to their new places. */
export type Rewrite = (list: number, entries: View) => void;

/** Evicts from one sequence. Entries pass through floats, so a list can give up its pages before it takes new ones. */
export class CacheEditor {
  /** What was kept of each unit that has been edited. */
  private readonly edits = new Map<Unit, Int32Array>();
  readonly layers: PolicyTools["layers"];
  private readonly lists: PageLists;
  private readonly bench: Workbench;
  private readonly slots: Slots;

  constructor(
    private readonly tools: PolicyTools,
    private readonly sequence: SequenceCache,
  ) {
    [this.lists] = sequence.groups;
    this.layers = tools.layers;
    this.bench = tools.bench;
    this.slots = new Slots(tools.context, tools.bench, sequence);
  }

  get position(): number {
    return this.sequence.position;
  }

  get units(): Unit[] {
    return [...this.layers.values()].flat();
  }

  lengthOf({ lists }: Unit): number {
    return this.lists.lengths[lists[0].list];
  }

  /** `entries` ascend. */
  keep(unit: Unit, entries: Int32Array, rewrite?: Rewrite): void {
    const { bench, lists } = this;
    this.edits.set(unit, entries);
    for (const { list, pool } of unit.lists) {
      const { sources, targets } = lists.compact(list, entries, rewrite === undefined);
      if (sources.length === 0) continue;
      const moving = bench.floats("moving", sources.length, pool.width);
      this.slots.read(pool, sources, moving);
      rewrite?.(list, moving);
      this.slots.write(moving, pool, targets);
    }
  }

  /** Records a copy of some of the unit's entries, with its lists side by side from the target's first column. */
  stage(unit: Unit, start: number, end: number, target: View): void {
    let column = 0;
    for (const { list, pool } of unit.lists) {
      this.slots.read(pool, this.lists.slotsOf(list, start, end), target.columns(column, pool.width));
      column += pool.width;
    }
  }

  /** Replaces the unit's entries with some rows of what was staged, each with a bias on its logit. */
  async unstage(unit: Unit, staged: View, rows: Int32Array, biases: Float32Array): Promise<void> {
    const { bench, lists } = this;
    const length = this.lengthOf(unit);
    const bias = bench.upload("biases", biases, 1);
    const { byFrame, byPage } = this.tools.context.cache.biasOf(unit.layer);
    const order = bench.push(rows);
    this.edits.set(unit, rows);
    let start = 0;
    for (const { list, pool } of unit.lists) {
      const { targets } = lists.compact(list, rows, false);
      const moving = bench.floats("moving", rows.length, pool.width);
      bench.program.gatherRows(rows.length, staged.columns(start, pool.width), length, bench.words, order, moving);
      const onDevice = this.slots.write(moving, pool, targets);
      start += pool.width;
      if (pool !== unit.lists[0].pool) continue;
      bench.program.writeSlots(rows.length, bias, bench.words, onDevice, byFrame);
      if (byPage) bench.program.writeSlots(rows.length, bias, bench.words, bench.push(targets), byPage);
      lists.biased[list] = rows.length;
    }
    await bench.run();
  }

  /** The layers that policies act on give the next token this position. */
  continueAt(position: number): void {
    this.sequence.renumbering = position - this.sequence.position;
  }

  /** Later tokens read none of the entries so far, in any layer. */
  startAfresh(): void {
    this.sequence.horizons.fill(this.sequence.position);
  }

  /** Undoes `startAfresh` for the layers that policies act on. */
  revealAll(): void {
    this.sequence.horizons[0] = 0;
  }

  /** Gives the units that were left alone pages of their own too, and carries everything out. */
  async finish(): Promise<void> {
    for (const unit of this.units) {
      if (unit.lists.some(({ list }) => this.lists.sharesPages(list))) this.keep(unit, range(0, this.lengthOf(unit)));
    }
    this.lists.tighten();
    await this.bench.run();
  }

  report(): KeptEntries[] {
    return Array.from(this.edits, ([{ layer, index }, entries]) => ({ layer, unit: index, entries: [...entries] }));
  }
}
