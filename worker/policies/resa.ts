// "Rectified Sparse Attention for Efficient Long-Sequence Generation". The coordinator schedules the rectification.

import type { ReadingSettings } from "../../common/policies/reading/registry.ts";
import { blocksToRead } from "../../common/policies/reading/resa-blocks.ts";
import { PageBounds } from "./shared/page-bounds.ts";
import { overOwnLists, Rows } from "./shared/rows.ts";
import { joined, range } from "./shared/selection.ts";
import type { ReadingPolicy } from "./shared/selector.ts";

export const resa: ReadingPolicy<ReadingSettings<"resa">> =
  (tools) =>
  (settings, { finalLength }) => {
    const { bench, context } = tools;
    const { program, directory, words } = bench;
    const bounds = new PageBounds(tools, finalLength);
    /** By unit, and kept only with tiers. */
    const lastChoices: Int32Array[] = [];
    const readsAll = ({ mostPages }: Rows) => blocksToRead(mostPages, settings) === mostPages;
    return {
      observe(rows, layer) {
        bounds.markStale(rows, layer);
        if (!readsAll(rows)) bounds.update(rows, layer);
      },
      attend(rows, layer, place) {
        if (readsAll(rows)) return false;
        bounds.update(rows, layer);
        const scores = bounds.score(rows, layer);
        const cuts = rows.unitsOf(layer).map((unit) => {
          const pages = rows.pagesOf(unit);
          const start = Math.min(settings.sinks, pages - 1);
          const end = Math.max(start, pages - settings.local);
          const count = blocksToRead(pages, settings) - start - (pages - end);
          return {
            unit,
            start,
            end,
            count,
            indices: directory.take(count),
            places: joined([range(0, start + count), range(end, pages)]),
          };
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
        return true;
      },
      forget() {
        bounds.forget();
        lastChoices.length = 0;
      },
    };
  };
