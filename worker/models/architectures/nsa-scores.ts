import type { NativeSparseAttention } from "../../../common/model/architectures/config.ts";
import { scaled } from "../../../common/model/slices.ts";
import type { Attention, PageDirectory, Program } from "../../../kernels/program.ts";
import { View } from "../../../kernels/view.ts";
import type { LoadContext } from "../context.ts";

/**
 * Gives each of `pages` the score of its selection block, from the compressed branch's weights. The result has one row, with
 * a head for each row and cache head. Query heads are summed in order wherever they are, so that ranks choose alike.
 */
export function scorePages(
  { workspace, config, shard, shards, cache }: LoadContext,
  { compression, selection }: NativeSparseAttention,
  program: Program,
  { rows, pages }: { rows: number; pages: number },
  directory: PageDirectory,
  compressed: Pick<Attention, "keys" | "scale">,
): View {
  const { stride } = compression;
  const own = shard.queryHeads;
  const weights = workspace
    .scratch("compressed weights", rows, (own.count * pages * cache.blockSize) / stride)
    .splitHeads(own.count);
  program.logits(rows, directory, compressed, weights);
  program.softmax(rows, weights);

  const isSpread = shards.length > config.cacheHeads;
  const heads = isSpread ? config.queryHeads : own.count;
  const byHead = workspace.scratch("page scores by head", rows, heads * pages);
  const shape = {
    stridesPerBlock: selection.block / stride,
    stridesPerEntry: compression.block / stride,
    pagesPerBlock: selection.block / cache.blockSize,
  };
  program.scoreBlocks(rows, weights, shape, byHead.splitHeads(heads).headRange(isSpread ? own.start : 0, own.count));
  if (isSpread)
    program.allGather(
      rows,
      shards.map(({ queryHeads }) => scaled(queryHeads, pages)),
      byHead,
    );

  const groupSize = config.queryHeads / config.cacheHeads;
  const groups = rows * shard.cacheHeads.count;
  const first = isSpread ? shard.cacheHeads.start * groupSize * pages : 0;
  const members = new View(byHead.buffer, first, pages, pages, groups, (heads / shard.cacheHeads.count) * pages);
  // Each group's sum takes the place of its first head.
  if (groupSize > 1) program.sumRows(groupSize - 1, members.fromRow(1), members);
  return members;
}
