import type { Attention, Program } from "../../../kernels/program.ts";
import type { LayerCache } from "../../kv/kv-cache.ts";
import type { Batch, LoadContext, Stage } from "../context.ts";

/**
 * With a token split, each rank attends over its own tokens for the query heads of all that share its cache head.
 * Each result is then scaled by its share of the softmax, so that a plain sum over the ranks merges them.
 */
function attendSplitTokens(context: LoadContext, { group, planes }: LayerCache, own: Attention): Stage {
  const { workspace, config, shard, shards } = context;
  const { index, count } = shard.tokenSplit;
  const partners = shards.slice(shard.rank - index, shard.rank - index + count);
  const firstHead = partners[0].queryHeads.start;
  const heads = partners.reduce((sum, { queryHeads }) => sum + queryHeads.count, 0);
  const queryWidth = own.keys.reduce((sum, { queries }) => sum + queries.width, 0);

  const queries = workspace.heads("all queries", config.queryHeads, queryWidth);
  const outputs = workspace.heads("all outputs", config.queryHeads, own.output.width);
  const mostHeads = config.queryHeads / config.cacheHeads;
  const logSumExps = workspace.heads("all log-sum-exps", shards.length, mostHeads);
  const logSumExpOf = (rank: number) => logSumExps.flat.columns(rank * mostHeads, heads).splitHeads(heads);
  const queryColumns = shards.map(({ queryHeads: { start, count } }) => ({
    start: start * queryWidth,
    count: count * queryWidth,
  }));
  const logSumExpColumns = shards.map(({ rank }) => ({ start: rank * mostHeads, count: mostHeads }));

  const ofOwnHeads = ({ heads }: typeof queries) => heads.headRange(shard.queryHeads.start, shard.queryHeads.count);
  const parts = own.keys.map((part, place) => {
    const start = place === 0 ? 0 : own.keys[0].queries.width;
    const shared = queries.heads.headRange(firstHead, heads).columns(start, part.queries.width);
    return {
      source: part.queries,
      target: ofOwnHeads(queries).columns(start, part.queries.width),
      key: { ...part, queries: shared },
    };
  });
  const logSumExp = logSumExpOf(shard.rank);
  const shared = {
    ...own,
    keys: parts.map(({ key }) => key),
    output: outputs.heads.headRange(firstHead, heads),
    logSumExp,
  };
  const otherLogSumExps = partners.filter(({ rank }) => rank !== shard.rank).map(({ rank }) => logSumExpOf(rank));
  const noOutputs = workspace.zeros(outputs.flat.width);
  const nothing = workspace.zeros(own.output.width).repeatHeads(heads);
  const ownOutput = ofOwnHeads(outputs);

  return (program, { rows, segments, directory }) => {
    for (const { source, target } of parts) program.copy(rows, source, target);
    program.allGather(rows, queryColumns, queries.flat);
    if (heads < config.queryHeads) program.copy(rows, noOutputs, outputs.flat);
    context.cache.pager?.need(directory.wants(0, segments.length, planes));
    program.attend(rows, directory.groups[group], shared);
    program.allGather(rows, logSumExpColumns, logSumExps.flat);
    for (const other of otherLogSumExps) program.merge(rows, nothing, other, shared.output, logSumExp);
    program.allReduce(rows, outputs.flat);
    program.copy(rows, ownOutput, own.output);
  };
}

/** Attends for some of the batch's segments, which end before row `endRow`. */
export function attendSegments(context: LoadContext, cache: LayerCache, attention: Attention) {
  cache.reader = attention;
  const { layer, group, planes } = cache;
  return (program: Program, { segments, directory }: Batch, first: number, end: number, endRow: number): void => {
    const attendDensely = (from: number, to: number) => {
      if (from === to) return;
      const { bias } = cache;
      context.cache.pager?.need(directory.wants(from, to, planes));
      program.attend(endRow, directory.part(group, from, to - from), bias ? { ...attention, bias } : attention);
    };
    let firstDense = first;
    for (let place = first; place < end; place++) {
      const { record, attendSparsely } = segments[place];
      record?.(program, layer);
      if (!attendSparsely?.(layer, place)) continue;
      attendDensely(firstDense, place);
      firstDense = place + 1;
    }
    attendDensely(firstDense, end);
  };
}

/** Attention of this rank's query heads over all the cached tokens, whichever ranks hold them. */
export function attendCache(context: LoadContext, cache: LayerCache, attention: Attention): Stage {
  if (context.shard.tokenSplit.count > 1) return attendSplitTokens(context, cache, attention);
  const attend = attendSegments(context, cache, attention);
  return (program, batch) => attend(program, batch, 0, batch.segments.length, batch.rows);
}
