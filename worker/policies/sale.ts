// "SALE: Low-bit Estimation for Efficient Sparse Attention in Long-context LLM Prefilling"
import { indicesOf } from "../../common/model/shard-plan.ts";
import type { ReadingSettings } from "../../common/policies/reading/registry.ts";
import type { SALE_SHAPE } from "../../common/policies/reading/sale.ts";
import type { View } from "../../kernels/view.ts";
import { BlockAttention, rangesOf } from "./shared/block-attention.ts";
import { blockwise, valueOfHead } from "./shared/blockwise.ts";
import { attendRanges } from "./shared/range-attention.ts";
import type { Rows } from "./shared/rows.ts";
import type { PolicyTools, ReadingPolicy } from "./shared/selector.ts";

/** Whether a key block is read. Its margin is the logarithm of its largest relative score. */
type Keeps = (margin: number, head: number, rowBlock: number) => boolean;

/**
 * The result records the attention over the sink and the local entries, and gives nothing if those are all. What it gives
 * records that more key blocks join the softmax. A margin that reaches its head's `enough` may be understated, but not below it.
 */
export function screener(tools: PolicyTools) {
  const { bench, context } = tools;
  const heads = context.shard.queryHeads.count;
  const sparse = new BlockAttention(tools);
  /** One for each layer and row of the batch, as all are written before the step runs. */
  const limits = new Map(
    [...tools.layers.keys()].map((layer) => [layer, context.device.floats(context.workspace.rows, heads)]),
  );

  return (rows: Rows, layer: number, place: number, shape: typeof SALE_SHAPE, enough: Float32Array) => {
    const { block, keyBlock, local, bits } = shape;
    const localFrom = (rowBlock: number) => (rowBlock + 1) * block - local;
    // The exact softmax over the sink and the local entries sets the cutoffs, and the chosen blocks then join it.
    const cutoffs = attendRanges(tools, rows, layer, place, keyBlock, (position) =>
      localFrom(Math.floor(position / block)),
    );
    if (!cutoffs) return undefined;
    const limit = (limits.get(layer) as View).fromRow(rows.firstRow).splitHeads(heads);
    context.device.write(limit, enough);

    const [rowBlocks, keyBlocks] = [Math.ceil(rows.count / block), Math.ceil((rows.position + rows.count) / keyBlock)];
    const target = bench.floats("margins", rowBlocks, heads * keyBlocks).splitHeads(heads);
    let isScreened = false;
    return (keeps: Keeps) =>
      sparse.attend(rows, layer, place, ({ directory, attention }) => {
        const screening = { rowBlock: block, keyBlock, bits, local, cutoffs, enough: limit };
        if (!isScreened) bench.program.screenBlocks(rows.count, directory, attention, screening, target);
        isScreened = true;
        return () => {
          const margins = bench.read(target, rowBlocks * heads * keyBlocks);
          const readsOf = (rowBlock: number, head: number) => {
            const first = ((rowBlock - rows.position / block) * heads + head) * keyBlocks;
            const isRead = (index: number) => index > 0 && keeps(margins[first + index], head, rowBlock);
            return { ranges: rangesOf(keyBlock, localFrom(rowBlock), isRead) };
          };
          return { block, heads, grain: keyBlock, readsOf, joins: cutoffs };
        };
      });
  };
}

export const sale: ReadingPolicy<ReadingSettings<"sale">> = (tools) => {
  const heads = indicesOf(tools.context.shard.queryHeads);
  const screen = screener(tools);
  return (settings, span) =>
    blockwise(settings, span, (rows, layer, place, factsOf) => {
      const least = Float32Array.from(heads, (head) => Math.log(valueOfHead(settings.tau, layer, head)));
      const join = screen(rows, layer, place, settings, least);
      join?.((margin, head, rowBlock) => margin >= least[head] || factsOf(rowBlock).isDense);
      return join !== undefined;
    });
};
