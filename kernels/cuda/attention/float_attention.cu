// Attention in 32 bits, for exact mode and for entries of any width. A warp takes one row at a time.
#include "cuda/attention/plan.cuh"

namespace headshard::cuda {
namespace {

constexpr int kWarps = 4;
constexpr int kBlockRows = 16;
constexpr int kFloatBlocksPerMultiprocessor = 8;

// What each lane of a warp found for its entry. An entry that the row does not see has no slot.
struct Tile {
  const std::byte* valueSlots[kTileEntries];
  float weights[kTileEntries];
};

__device__ float logitOf(const Plan& plan, const RowBlock& block, const QueryRow& row, int entry) {
  float logit = 0;
#pragma unroll
  for (int index = 0; index < kMaxKeyParts; ++index) {
    if (index >= plan.attention.keyPartCount) break;
    const KeyPart& part = plan.attention.keyParts[index];
    const PagePool& pool = part.keys.cache.pool;
    const std::byte* slot = plan.directory.slotOf(pool, block.pagesOffsets[1 + index], entry);
    const float* query = part.queries.at(row.token, row.head);
    for (int column = 0; slot && column < part.keys.columns.count; ++column) {
      logit = fmaf(query[column], valueIn(slot, pool, part.keys.columns.start + column), logit);
    }
  }
  return fmaf(logit, plan.attention.scale, plan.biasOf(block, entry));
}

// The result's own memory holds the running sums. Each of its columns belongs to one lane.
__device__ void attendRow(const Plan& plan, const RowBlock& block, int split, int index, Tile& tile) {
  const CachedColumns& values = plan.attention.values;
  const EntryRange visible = plan.entriesOf(block, split, index);
  const RowResult result = plan.result(block, split, index);
  const int lane = laneIndex(), width = plan.valueWidth();
  for (int column = lane; column < width; column += kLanes) result.values[column] = 0;

  float largest = kNothingSeen, sum = 0;
  for (int first = firstTileEntry(visible); first < visible.end; first += kTileEntries) {
    const int entry = first + lane;
    const bool seen = visible.holds(entry);
    const float logit = seen ? logitOf(plan, block, plan.queryRow(block, index), entry) : -INFINITY;
    const float previous = largest;
    largest = fmaxf(previous, reduceLanes(logit, Largest{}));
    const float weight = expf(logit - largest), shrink = expf(previous - largest);
    sum = fmaf(sum, shrink, weight);
    tile.valueSlots[lane] = seen ? plan.directory.slotOf(values.cache.pool, block.pagesOffsets[0], entry) : nullptr;
    tile.weights[lane] = weight;
    __syncwarp();
    for (int column = lane; column < width; column += kLanes) {
      float mixed = 0;
      for (int other = 0; other < kTileEntries; ++other) {
        const std::byte* slot = tile.valueSlots[other];
        if (!slot) continue;
        mixed = fmaf(tile.weights[other], valueIn(slot, values.cache.pool, values.columns.start + column), mixed);
      }
      result.values[column] = fmaf(result.values[column], shrink, mixed);
    }
    __syncwarp();
  }

  sum = reduceLanes(sum, Sum{});
  for (int column = lane; sum != 0 && column < width; column += kLanes) result.values[column] /= sum;
  if (result.logSumExp && lane == 0) *result.logSumExp = largest + logf(sum);
}

__global__ void __launch_bounds__(kWarps* kLanes, 4) attendRows(const __grid_constant__ Plan plan) {
  for (int index = blockIdx.x; index < plan.counts->tasks; index += gridDim.x) {
    const BlockPart task = plan.tasks[index];
    const RowBlock block = plan.blocks[task.block];
    for (int row = warpIndex(); row < block.rowCount; row += kWarps) {
      attendRow(plan, block, task.index, row, sharedArray<Tile>()[warpIndex()]);
    }
  }
}

}  // namespace

Plan attendInFloats(Context& context, const Attention& attention) {
  const Plan plan = planAttention(context, attention, kBlockRows);
  const int64_t blocks =
      std::min<int64_t>(plan.mostTasks(), kFloatBlocksPerMultiprocessor * context.gpu.multiprocessors);
  launch(context, attendRows, {blocks}, {kWarps * kLanes, kWarps * sizeof(Tile)}, plan);
  return plan;
}

}  // namespace headshard::cuda
