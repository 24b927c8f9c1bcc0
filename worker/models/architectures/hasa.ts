// "Hierarchy-Aided Sparse Attention for Fast LLMs Prefilling Inference", with each summary a segment later, which makes it causal.
import { mostSummaries } from "../../../common/model/architectures/state.ts";
import type { SummarisedWeights } from "../../../common/model/architectures/weights.ts";
import type { Program } from "../../../kernels/program.ts";
import { View } from "../../../kernels/view.ts";
import { attentionOf, loadQueryKeyValue } from "../attention/keys-and-values.ts";
import { storeParts } from "../attention/store.ts";
import { loadAttentionOutput } from "../closing.ts";
import { type AttentionBranch, type Batch, inOrder, type LoadContext, type Run, type Stage } from "../context.ts";
import { finishedAmong, type Piece, piecesOf, tailStart } from "./summary-rows.ts";
import type { Tally } from "./tally.ts";

/** The two kinds of row that a finished segment adds. For each, a sequence's state has a page per head. */
const [MEAN, SUMMARY] = [0, 1];

export async function loadSummarisedAttention(
  context: LoadContext,
  attention: SummarisedWeights,
  { input, output, cache, rotary }: AttentionBranch,
  tally: Tally,
): Promise<Stage> {
  const { device, workspace, shard, config } = context;
  const { slices, headSize, scale, segment } = attention;
  const [queryHeads, cacheHeads] = [shard.queryHeads.count, shard.cacheHeads.count];
  const [queries, mixed, other] = ["queries", "mixed", "other mixed"].map((name) =>
    workspace.heads(name, queryHeads, headSize),
  );
  const [keys, values] = ["keys", "values"].map((name) => workspace.heads(name, cacheHeads, headSize));
  const [logSumExp, otherLogSumExp] = ["", "other "].map(
    (name) => workspace.heads(`${name}log-sum-exps`, queryHeads, 1).heads,
  );
  const { store, entries } = storeParts(context, cache, keys.heads, values.heads);
  const { type, slots } = context.cache;
  const pool = device.pagePool(type, 2 * slots.count * cacheHeads, mostSummaries(config, attention), 2 * headSize);
  const hasSummaries = cache.layer > 0;

  const over = attentionOf(queries.heads, scale);
  const side = { pool, first: 0, count: cacheHeads };
  const pagesOf = ({ sequence }: Run, kind: number) =>
    Array.from({ length: cacheHeads }, (_, head) => (2 * sequence.slot + kind) * cacheHeads + head);
  const listsOf = ({ directory }: Batch, piece: Piece, kind: number, length: number) =>
    pagesOf(piece, kind).map((page) => ({ pagesOffset: directory.push([page]), length }));

  /** The means attend among themselves. Of a summary only the key and value matter. */
  const runBranch = (program: Program, batch: Batch, finished: Piece[]) => {
    const { rows, directory } = batch;
    const kinds = hasSummaries ? [MEAN, SUMMARY] : [MEAN];
    const firstRow = rows - kinds.length * finished.length;
    const places = kinds.flatMap((kind) =>
      finished.flatMap((piece) => pagesOf(piece, kind).map((page) => page * pool.pageEntries + piece.index)),
    );
    const source = new View(entries.buffer, entries.fromRow(firstRow).offset, pool.width, pool.width);
    program.writeSlots(places.length, source, directory.words, directory.push(places), pool);
    const means = finished.map((piece, place) => ({
      firstRow: firstRow + place,
      rows: 1,
      lists: listsOf(batch, piece, MEAN, piece.index + 1),
    }));
    program.attend(rows, directory.overRuns(means), over(side, mixed.heads, logSumExp));
  };

  const addSummaries = (program: Program, batch: Batch, pieces: Piece[]) => {
    const rangeOf = () => ({ visible: 1 });
    const runs = pieces.map((piece) => ({ ...piece, lists: listsOf(batch, piece, SUMMARY, piece.index), rangeOf }));
    program.attend(batch.rows, batch.directory.overRuns(runs), over(side, other.heads, otherLogSumExp));
    for (const { firstRow, rows } of pieces) {
      const [source, sourceSums, target, targetSums] = [other.heads, otherLogSumExp, mixed.heads, logSumExp].map(
        (view) => view.fromRow(firstRow),
      );
      program.merge(rows, source, sourceSums, target, targetSums);
    }
  };

  const tokensSeen = (position: number, run: Run) =>
    (position < tailStart(attention, run) ? position % segment : position) + 1;
  const seesSummary = (position: number, run: Run) =>
    hasSummaries && position >= segment && position < tailStart(attention, run);
  const attend: Stage = (program, batch) => {
    const { rows, runs, directory } = batch;
    context.cache.pager?.need(directory.wants(0, runs.length, cache.planes));
    const narrowed = directory.narrowed(cache.group, (place, row) =>
      tokensSeen(runs[place].position + row, runs[place]),
    );
    program.attend(rows, narrowed, over(cache.planes[0], mixed.heads, logSumExp));
    const pieces = piecesOf(attention, runs);
    const [finished, followers] = [finishedAmong(pieces), pieces.filter((piece) => seesSummary(piece.position, piece))];
    if (finished.length > 0) runBranch(program, batch, finished);
    if (followers.length > 0) addSummaries(program, batch, followers);
    tally.add("entriesRead", batch, (position, run) => tokensSeen(position, run) + Number(seesSummary(position, run)));
  };

  return inOrder(
    await loadQueryKeyValue(context, slices, input, [queries.flat, keys.flat, values.flat]),
    rotary.rotate(queries.heads, keys.heads),
    store,
    attend,
    await loadAttentionOutput(context, mixed.flat, slices.output, output),
  );
}
