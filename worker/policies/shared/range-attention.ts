import type { View } from "../../../kernels/view.ts";
import type { Want } from "../../kv/tiers/pager.ts";
import { attendAndMerge } from "./attend-and-merge.ts";
import { overOwnLists, type Rows } from "./rows.ts";
import type { PolicyTools } from "./selector.ts";

/**
 * Records attention in which each row reads the first `sink` entries, and those from `beginOf` its position to its own. Other
 * pages are not touched. Returns the rows' log-sum-exps; or nothing, with nothing recorded, if every row would read everything.
 */
export function attendRanges(
  { context, bench }: PolicyTools,
  rows: Rows,
  layer: number,
  place: number,
  sink: number,
  beginOf: (position: number) => number,
): View | undefined {
  const { position, count, sequence } = rows;
  const begins = Array.from({ length: count }, (_, row) => beginOf(position + row)).map((begin) =>
    begin > sink ? begin : 0,
  );
  if (begins.every((begin) => begin === 0)) return undefined;
  const { program, directory, words } = bench;
  const [end, { pageEntries }] = [position + count, rows.lists];
  const planes = rows.planesOf(layer);
  const attention = overOwnLists(rows.attention(layer), planes[0].first);
  const wants: Want[] = [];
  const listsOver = (firstPage: number, length: number) =>
    planes.flatMap(({ pool, first, count: heads }) =>
      Array.from({ length: heads }, (_, head) => {
        const offset = directory.pagesOffset(place, first + head) + firstPage;
        wants.push({ sequence, pool, words, offset, count: Math.ceil(length / pageEntries) });
        return { pagesOffset: offset, length, released: firstPage * pageEntries };
      }),
    );

  const skipped = Math.floor(begins.reduce((least, begin) => Math.min(least, begin)) / pageEntries);
  const visible = begins.map((begin, row) => position + row + 1 - begin);
  const hidden = begins.map((_, row) => count - 1 - row);
  const near = directory.overLists(listsOver(skipped, end - skipped * pageEntries), hidden, visible);
  // A row that begins at 0 has the sink already.
  const hiddenSinks = begins.map((begin) => (begin > 0 ? 0 : sink));
  const far = sink > 0 && directory.overLists(listsOver(0, sink), hiddenSinks);
  context.cache.pager?.need(wants);

  const { heads } = attention.output;
  const logSumExp = bench.floats("near log-sum-exp", count, heads).splitHeads(heads);
  program.attend(count, near, { ...attention, logSumExp });
  if (far) attendAndMerge(bench, count, far, attention, logSumExp);
  rows.addReads(heads * visible.reduce((sum, entries, row) => sum + entries + sink - hiddenSinks[row], 0));
  return logSumExp;
}
