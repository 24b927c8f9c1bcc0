// A compressed cache can be read in two ways. Absorbed: move the queries into the cache's space and the results back.
// Expanded: rebuild ordinary keys and values from it, which pays when many queries share the work.
import type { Attention, CacheLists, PageDirectory, Product, Program } from "../../../kernels/program.ts";
import type { View } from "../../../kernels/view.ts";
import type { LayerCache } from "../../kv/kv-cache.ts";
import type { Batch, LoadContext, Segment, Stage } from "../context.ts";
import { attendCache, attendSegments } from "./attend.ts";

export interface AbsorbedForm {
  absorb: Product[];
  attention: Attention;
  restore: Product[];
}

export interface ExpandedForm {
  /** Where a run of each plane's entries is copied, for `rebuild` to read. */
  planes: { cache: CacheLists; entries: View }[];
  rebuild: Product[];
  /** Over the `pagedFloats` that `rebuild` writes. Its output is the absorbed form's final one. */
  attention: Attention;
}

/** With fewer rows the kernel's lanes would be mostly empty, whatever the count of multiplications says. */
const FEWEST_ROWS_TO_EXPAND = 16;

const productCost = (products: Product[]) =>
  products.reduce((sum, { matrix }) => sum + matrix.rows * matrix.columns, 0);
const pairCost = ({ keys, output }: Attention) =>
  output.heads * keys.reduce((sum, { queries }) => sum + queries.width, output.width);

/** Compares the forms' multiplications for a chunk of `rows` tokens that follows `past` cached ones. */
export function expandingIsCheaper(
  absorbed: AbsorbedForm,
  expanded: ExpandedForm,
): (rows: number, past: number) => boolean {
  const perRow = productCost(absorbed.absorb) + productCost(absorbed.restore);
  const perEntry = productCost(expanded.rebuild);
  const savedPerPair = pairCost(absorbed.attention) - pairCost(expanded.attention);
  return (rows, past) =>
    rows >= FEWEST_ROWS_TO_EXPAND && (past + rows) * perEntry < rows * (perRow + (past + rows / 2) * savedPerPair);
}

function matmulFrom(program: Program, firstRow: number, rows: number, products: Product[]): void {
  const moved = ({ input, matrix, output }: Product) => ({
    input: input.fromRow(firstRow),
    matrix,
    output: output.fromRow(firstRow),
  });
  program.matmul(rows, firstRow === 0 ? products : products.map(moved));
}

/** Expands one sequence's context a workspace at a time, so that memory does not grow with it, and merges the results. */
function expander(
  { workspace, cache: kv }: LoadContext,
  layer: LayerCache,
  { planes, rebuild, attention }: ExpandedForm,
) {
  const { heads, width } = attention.output;
  const logSumExp = workspace.heads("log-sum-exp", heads, 1).heads;
  const partLogSumExp = workspace.heads("part log-sum-exp", heads, 1).heads;
  const partOutput = workspace.heads("part output", heads, width).heads;

  return (program: Program, { segments, directory }: Batch, segment: number, firstRow: number): void => {
    const { position: past, rows } = segments[segment];
    const cached = directory.part(layer.group, segment, 1);
    kv.pager?.need(directory.wants(segment, segment + 1, layer.planes));
    const keys = attention.keys.map((part) => ({ ...part, queries: part.queries.fromRow(firstRow) }));
    const output = attention.output.fromRow(firstRow);
    const pastRun = (entries: number) => directory.overPagedFloats(rows, heads, entries, false);
    const expand = (firstEntry: number, count: number) => {
      for (const { cache, entries } of planes) program.readEntries(count, cached, cache, firstEntry, entries);
      program.matmul(count, rebuild);
    };

    expand(past, rows);
    program.attend(rows, directory.overPagedFloats(rows, heads, rows, true), { ...attention, keys, output, logSumExp });
    const part = { ...attention, keys, output: partOutput, logSumExp: partLogSumExp };
    let fullRun: PageDirectory | undefined;
    for (let first = 0; first < past; first += workspace.rows) {
      const count = Math.min(workspace.rows, past - first);
      fullRun ??= pastRun(workspace.rows);
      expand(first, count);
      program.attend(rows, count === workspace.rows ? fullRun : pastRun(count), part);
      program.merge(rows, partOutput, partLogSumExp, output, logSumExp);
    }
  };
}

/** Gives each segment of a batch the form that is cheaper for it. Policies work on the absorbed one. */
export function attendInCheaperForm(
  context: LoadContext,
  cache: LayerCache,
  absorbed: AbsorbedForm,
  expanded: ExpandedForm,
): Stage {
  const attendAll = attendCache(context, cache, absorbed.attention);
  const absorbAll: Stage = (program, batch) => {
    program.matmul(batch.rows, absorbed.absorb);
    attendAll(program, batch);
    program.matmul(batch.rows, absorbed.restore);
  };
  // A rank that serves its partners' heads lacks their matrices, so it cannot rebuild their keys.
  if (context.shard.tokenSplit.count > 1) return absorbAll;
  // The forms round differently, and a decoded token can only be absorbed.
  if (context.invariant) return absorbAll;

  const isCheaper = expandingIsCheaper(absorbed, expanded);
  const expands = ({ plain, rows, position }: Segment) => plain && isCheaper(rows, position);
  const expand = expander(context, cache, expanded);
  const attend = attendSegments(context, cache, absorbed.attention);
  return (program, batch) => {
    const { segments } = batch;
    if (!segments.some(expands)) return absorbAll(program, batch);
    for (let segment = 0, row = 0; segment < segments.length; ) {
      const firstSegment = segment;
      const firstRow = row;
      while (segment < segments.length && !expands(segments[segment])) row += segments[segment++].rows;
      if (row > firstRow) {
        matmulFrom(program, firstRow, row - firstRow, absorbed.absorb);
        attend(program, batch, firstSegment, segment, row);
        matmulFrom(program, firstRow, row - firstRow, absorbed.restore);
      } else {
        expand(program, batch, segment, row);
        row += segments[segment++].rows;
      }
    }
  };
}
