import { type BlockBudget, blocksToRead } from "../../../common/policies/reading/block-budget.ts";
import type { View } from "../../../kernels/view.ts";
import { overOwnLists, Rows } from "./rows.ts";
import { joined, range } from "./selection.ts";
import type { PolicyTools } from "./selector.ts";

/** One sequence's decode attention over its first, last and best blocks, which the device chooses. */
export class BlockChoice {
  /** By unit, and kept only with tiers. */
  private readonly lastChoices: Int32Array[] = [];

  constructor(
    private readonly tools: PolicyTools,
    private readonly budget: BlockBudget,
  ) {}

  /** No list has more blocks, and it is the same on every rank. */
  mostBlocks({ position, count }: Rows): number {
    return Math.ceil((position + count) / this.budget.blockEntries);
  }

  readsAll(rows: Rows): boolean {
    return blocksToRead(this.mostBlocks(rows), this.budget) === this.mostBlocks(rows);
  }

  /**
   * `scores` has a head for each unit and a column for each page. The pages of a block must have one score: the earlier
   * page wins a tie, so they are then chosen together.
   */
  attend(rows: Rows, layer: number, place: number, scores: View): void {
    const { lastChoices } = this;
    const { bench, context } = this.tools;
    const { program, directory, words } = bench;
    const blockPages = this.budget.blockEntries / rows.lists.pageEntries;
    const cuts = rows.unitsOf(layer).map((unit) => {
      const pages = rows.pagesOf(unit);
      const [start, end, count] = this.candidates(Math.ceil(pages / blockPages)).map((blocks) => blocks * blockPages);
      const places = joined([range(0, start + count), range(end, pages)]);
      return { unit, start, end, count, indices: directory.take(count), places };
    });
    const { directory: lists, chosen } = rows.overPages(
      layer,
      cuts.map(({ places }) => places),
    );
    const { pager } = context.cache;
    const jobs = chosen.flatMap(({ unit, list, offset }) => {
      const head = cuts.findIndex((cut) => cut.unit === unit);
      const { start, end, count, indices } = cuts[head];
      return [head, start, end, count, 0, indices, pager ? -1 : directory.pagesOffset(place, list), offset + start];
    });
    program.chooseLargest(chosen.length, scores, words, bench.push(jobs));
    if (pager) {
      for (const { unit } of cuts) rows.hint(unit, lastChoices[unit.id] ?? range(0, 0));
      pager.needOnceDecided(() => {
        for (const { unit, start, count, indices } of cuts) {
          lastChoices[unit.id] = bench.readWords(indices, count);
          for (const own of chosen) if (own.unit === unit) rows.fill(own, lastChoices[unit.id], start);
        }
        return chosen;
      }, Rows.pagesByPool(chosen));
    }
    program.attend(1, lists, overOwnLists(rows.attention(layer), rows.planesOf(layer)[0].first));
  }

  forget(): void {
    this.lastChoices.length = 0;
  }

  /** Where the blocks that are not always read start and end, and how many of them are. */
  private candidates(blocks: number): [start: number, end: number, count: number] {
    const start = Math.min(this.budget.sinks, blocks - 1);
    const end = Math.max(start, blocks - this.budget.local);
    return [start, end, blocksToRead(blocks, this.budget) - start - (blocks - end)];
  }
}
