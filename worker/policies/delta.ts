// "DeltaAttention": Delta-KV, DPXA and DeltaXAttention.
import type { ReadingSettings } from "../../common/policies/reading/registry.ts";
import { anchorsBefore, KeyAnchors } from "./delta/key-anchors.ts";
import { weighByAnchors, weighByCells } from "./delta/tile-weights.ts";
import { BlockAttention, type Reads, rangesOf } from "./shared/block-attention.ts";
import { blockwise, coverWeight, valueOfHead } from "./shared/blockwise.ts";
import type { ReadingPolicy } from "./shared/selector.ts";

type Settings = ReadingSettings<"delta">;

/** The weights end with the rows' own tile. */
export const chooseTiles = (weights: ArrayLike<number>, tau: number) =>
  coverWeight(weights, tau, [0, weights.length - 1]);

/** Delta-KV: whole packs of anchors for the distant past, and every token from there on. */
export function packedReads(
  anchors: Int32Array,
  start: number,
  end: number,
  { pack, exact }: Pick<Settings, "pack" | "exact">,
): Reads {
  const latest = Math.max(0, anchorsBefore(anchors, start - exact + 1) - 1);
  const packed = latest - (latest % pack);
  return { anchors: anchors.subarray(0, packed), ranges: [anchors[packed], end] };
}

/** DeltaXAttention: the heaviest of the chosen tiles as they are, and the others by their anchors. */
function mixedReads(
  anchors: Int32Array,
  weights: ArrayLike<number>,
  chosen: Uint8Array,
  end: number,
  { block, raw }: Settings,
): Reads {
  const own = weights.length - 1;
  const others: number[] = [];
  for (let tile = 0; tile < own; tile++) if (chosen[tile]) others.push(tile);
  others.sort((one, other) => weights[other] - weights[one] || one - other);
  // A product such as 0.1 * 30 comes out just above the whole number.
  const isRaw = new Set([own, ...others.slice(0, Math.ceil(raw * others.length - 1e-9))]);
  const merged = rangesOf(block, end, (tile) => chosen[tile] === 1 && !isRaw.has(tile));
  const entries: number[] = [];
  for (let at = 0; at < merged.length; at += 2) {
    for (let place = anchorsBefore(anchors, merged[at]); anchors[place] < merged[at + 1]; place++)
      entries.push(anchors[place]);
  }
  return { anchors: entries, ranges: rangesOf(block, end, (tile) => isRaw.has(tile)) };
}

export const delta: ReadingPolicy<Settings> = (tools) => {
  const { bench, context } = tools;
  const { queryHeads, cacheHeads } = context.shard;
  const sparse = new BlockAttention(tools);

  return (settings, span) => {
    const { mode, block, segment, cosine, counted, cell, tau } = settings;
    const keys = new KeyAnchors(tools, { segment, cosine }, span.decodeFrom);
    const selector = blockwise(settings, span, (rows, layer, place, factsOf) => {
      sparse.attend(rows, layer, place, (scored) => {
        const scanned = keys.scan(rows, layer, scored);
        const unlessDense =
          (choose: (tile: number, head: number, end: number) => Reads) => (tile: number, head: number) => {
            const { end, isDense } = factsOf(tile);
            return isDense ? { ranges: [0, end] } : choose(tile, head, end);
          };
        if (mode === "kv") {
          return () => {
            const { runs, anchors } = keys.read(scanned);
            const readsOf = unlessDense((tile, head, end) => packedReads(anchors[head], tile * block, end, settings));
            return { block, heads: cacheHeads.count, grain: 1, runs, readsOf };
          };
        }
        const weigh =
          mode === "dpxa"
            ? weighByAnchors(bench, rows, scored, { segment, cosine, counted }, scanned)
            : weighByCells(bench, rows, scored, block, cell);
        return () => {
          const weightsOf = weigh();
          const found = mode === "dpxa" ? undefined : keys.read(scanned);
          const readsOf = unlessDense((tile, head, end) => {
            const weights = weightsOf(tile, head);
            const chosen = chooseTiles(weights, valueOfHead(tau, layer, queryHeads.start + head));
            const anchors = found?.anchors[Math.floor((head * cacheHeads.count) / queryHeads.count)];
            return anchors
              ? mixedReads(anchors, weights, chosen, end, settings)
              : { ranges: rangesOf(block, end, (other) => chosen[other] === 1) };
          });
          return { block, heads: queryHeads.count, grain: found ? 1 : block, runs: found?.runs, readsOf };
        };
      });
      return true;
    });
    return { ...selector, forget: () => keys.release() };
  };
};
