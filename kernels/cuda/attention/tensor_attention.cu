// Paged attention for every variant, after section 4 of "Hardware-Efficient Attention for Fast Decoding". A block of
// threads takes up to 64 query rows that share a cache head, and loads each tile of entries once for all of them and
// for both products. The next tiles are on their way while one is used.
#include "cuda/attention/row_tile.cuh"
#include "cuda/attention/tile_loader.cuh"

namespace headshard::cuda {
namespace {

constexpr int kBlocksPerMultiprocessor = 4;

// Tasks differ in length, so a block takes another when it is done. Negative when none is left.
__device__ int takeTask(const Plan& plan) {
  int* taken = sharedArray<int>();
  __syncthreads();
  if (threadIndex() == 0) *taken = atomicAdd(&plan.counts->takenTasks, 1);
  __syncthreads();
  return *taken < plan.counts->tasks ? *taken : -1;
}

__device__ __forceinline__ void loadQueries(const Plan& plan, const TileLayout& layout, const RowBlock& block) {
  for (int index = warpIndex(); index < roundUp(block.rowCount, kSide); index += warpCount()) {
    const QueryRow row = plan.queryRow(block, index);
    uint32_t* pairs = sharedArray<uint32_t>(layout.queriesAt) + index * layout.queryStride / 2;
#pragma unroll
    for (int part = 0; part < kMaxKeyParts; ++part) {
      const View& queries = plan.attention.keyParts[part].queries;
      const int width = index < block.rowCount ? queries.width : 0;
      const auto valueAt = [&](int column) {
        return column < width ? __ldg(queries.at(row.token, row.head) + column) : 0;
      };
#pragma unroll 2
      for (int column = 2 * laneIndex(); column < layout.keyWidths[part]; column += 2 * kLanes) {
        pairs[column / 2] = packBfloats(valueAt(column), valueAt(column + 1));
      }
      pairs += layout.keyWidths[part] / 2;
    }
  }
}

// Two warps that share rows each make the logits of half the entries, and then both need all.
__device__ __forceinline__ void exchangeLogits(const TileLayout& layout, bool computes, int rowTile, int half,
                                               Logits& logits) {
  float4* groups = sharedArray<float4>(layout.exchangeAt) + rowTile * kLogitGroups * kLanes + laneIndex();
#pragma unroll
  for (int own = 0; own < kLogitGroups / 2; ++own) {
    const float4 four{logits[own][0], logits[own][1], logits[own][2], logits[own][3]};
    if (computes) groups[(half * kLogitGroups / 2 + own) * kLanes] = four;
  }
  __syncthreads();
  if (!computes) return;
#pragma unroll
  for (int group = 0; group < kLogitGroups; ++group) {
    const float4 four = groups[group * kLanes];
    logits[group][0] = four.x;
    logits[group][1] = four.y;
    logits[group][2] = four.z;
    logits[group][3] = four.w;
  }
}

// `Sharers` warps take each 16 rows, with `Columns` of the output apiece.
template <int Columns, int Sharers>
__global__ void __launch_bounds__(kMostRowTiles * Sharers * kLanes, Columns < kMostWarpColumns ? 3 : 1)
    attendTiles(const __grid_constant__ Plan plan, const __grid_constant__ TileLayout layout) {
  constexpr int kWarps = kMostRowTiles * Sharers;
  // Turned by the block, so that blocks with one busy warp do not all use the same tensor core.
  const int role = (warpIndex() + blockIdx.x) % kWarps, rowTile = role / Sharers, sharer = role % Sharers;
  const uint16_t* queries = sharedArray<uint16_t>(layout.queriesAt) + rowTile * kSide * layout.queryStride;
  const auto tileIn = [&](int stage) {
    return sharedArray<uint16_t>(layout.stagesAt) + stage * kTileEntries * layout.entryStride;
  };

  for (int taken = takeTask(plan); taken >= 0; taken = takeTask(plan)) {
    const BlockPart task = plan.tasks[taken];
    const RowBlock& block = plan.blocks[task.block];
    const EntryRange entries = Plan::entriesOf(block, task.index);
    const int computingWarps = divideUp(block.rowCount, kSide) * Sharers;
    const bool computes = role < computingWarps;
    // With few rows, as in decoding, the spare warps do all the loading and the others only multiply.
    const int firstLoader = computingWarps <= kWarps / 2 ? computingWarps : 0;
    TileLoader loader(plan, layout, block, entries, role - firstLoader, kWarps - firstLoader);
    RowTile<Columns> rows(plan, block, task.index, rowTile * kSide);

#pragma unroll 1
    for (int stage = 0; stage < layout.stages - 1; ++stage) loader.loadNext(tileIn(stage));
    loadQueries(plan, layout, block);
    int stage = 0, freeStage = layout.stages - 1;
    for (int first = firstTileEntry(entries); first < entries.end; first += kTileEntries) {
      if (layout.stages == 3) {
        awaitCopies<1>();
      } else {
        awaitCopies<0>();
      }
      // Now this tile is whole, and every warp has left the one before it.
      __syncthreads();
      loader.loadNext(tileIn(freeStage));

      constexpr int kSides = kTileEntries / kSide / Sharers;
      const uint16_t* tile = tileIn(stage);
      Logits logits = {};
      if (computes) multiplyKeys<kSides>(layout, queries, tile + sharer * kSide * layout.entryStride, logits);
      if constexpr (Sharers > 1) exchangeLogits(layout, computes, rowTile, sharer, logits);
      if (computes) {
        const bool biased = first < block.biasedEntries;
        if (biased) rows.addBiases(logits, plan.attention.scale, plan.biasOf(block, first + laneIndex()));
        rows.weigh(logits, first, biased ? kLog2OfE : plan.attention.scale * kLog2OfE);
        rows.mix(logits, tile + layout.valueOffset + sharer * Columns, layout.entryStride);
      }
      freeStage = stage;
      stage = stage + 1 == layout.stages ? 0 : stage + 1;
    }
    if (computes) rows.store(plan, block, task.index, rowTile * kSide, sharer * Columns);
  }
}

}  // namespace

std::optional<Plan> attendOnTensorCores(Context& context, const Attention& attention) {
  const std::optional<TileLayout> layout = layOutTiles(attention, context.gpu.sharedBytesPerBlock);
  if (!layout) return std::nullopt;
  const Plan plan = planAttention(context, attention, layout->rowTiles * kSide);
  const auto kernel = layout->warpsPerRowTile > 1  ? attendTiles<kMostWarpColumns, 2>
                      : layout->warpColumns == 64  ? attendTiles<64, 1>
                      : layout->warpColumns == 128 ? attendTiles<128, 1>
                                                   : attendTiles<kMostWarpColumns, 1>;
  const int64_t blocks = std::min<int64_t>(plan.mostTasks(), kBlocksPerMultiprocessor * context.gpu.multiprocessors);
  const Block block{kMostRowTiles * layout->warpsPerRowTile * kLanes, static_cast<size_t>(layout->sharedBytes)};
  launch(context, kernel, {blocks}, block, plan, *layout);
  return plan;
}

}  // namespace headshard::cuda
