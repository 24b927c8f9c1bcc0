// "SALE: Low-bit Estimation for Efficient Sparse Attention in Long-context LLM Prefilling"
import { indicesOf } from "../../common/model/shard-plan.ts";
import type { ReadingSettings } from "../../common/policies/reading/registry.ts";
import type { View } from "../../kernels/view.ts";
import { BlockAttention, rangesOf } from "./shared/block-attention.ts";
import { blockwise, valueOfHead } from "./shared/blockwise.ts";
import { attendRanges } from "./shared/range-attention.ts";
import type { ReadingPolicy } from "./shared/selector.ts";

export const sale: ReadingPolicy<ReadingSettings<"sale">> = (tools) => {
  const { bench, context } = tools;
  const { queryHeads } = context.shard;
  const heads = queryHeads.count;
  const sparse = new BlockAttention(tools);
  /** One for each layer and row of the batch, as all are written before the step runs. */
  const limits = new Map(
    [...tools.layers.keys()].map((layer) => [layer, context.device.floats(context.workspace.rows, heads)]),
  );

  return (settings, span) =>
    blockwise(settings, span, (rows, layer, place, factsOf) => {
      const { block, keyBlock, local, bits, tau } = settings;
      const localFrom = (rowBlock: number) => (rowBlock + 1) * block - local;
      // The exact softmax over the sink and the local entries sets the cutoffs, and the chosen blocks then join it.
      const cutoffs = attendRanges(tools, rows, layer, place, keyBlock, (position) =>
        localFrom(Math.floor(position / block)),
      );
      if (!cutoffs) return false;
      const least = Float32Array.from(indicesOf(queryHeads), (head) => Math.log(valueOfHead(tau, layer, head)));
      const enough = (limits.get(layer) as View).fromRow(rows.firstRow).splitHeads(heads);
      context.device.write(enough, least);

      const [rowBlocks, keyBlocks] = [
        Math.ceil(rows.count / block),
        Math.ceil((rows.position + rows.count) / keyBlock),
      ];
      sparse.attend(rows, layer, place, ({ directory, attention }) => {
        const target = bench.floats("margins", rowBlocks, heads * keyBlocks).splitHeads(heads);
        const screening = { rowBlock: block, keyBlock, bits, local, cutoffs, enough };
        bench.program.screenBlocks(rows.count, directory, attention, screening, target);
        return () => {
          const margins = bench.read(target, rowBlocks * heads * keyBlocks);
          const readsOf = (rowBlock: number, head: number) => {
            const first = ((rowBlock - rows.position / block) * heads + head) * keyBlocks;
            const { isDense } = factsOf(rowBlock);
            const keeps = (index: number) => index > 0 && (isDense || margins[first + index] >= least[head]);
            return { ranges: rangesOf(keyBlock, localFrom(rowBlock), keeps) };
          };
          return { block, heads, grain: keyBlock, readsOf, joins: cutoffs };
        };
      });
      return true;
    });
};
