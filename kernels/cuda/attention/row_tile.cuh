#pragma once

#include "cuda/attention/plan.cuh"

namespace headshard::cuda {

// A tile's logits for 16 rows, as the sums of products with 8 entries each. A lane has two entries of two rows in each.
inline constexpr int kLogitGroups = kTileEntries / 8;
using Logits = float[kLogitGroups][4];

// The dot products of 16 rows of queries with `Sides` times 16 entries.
template <int Sides>
__device__ __forceinline__ void multiplyKeys(const TileLayout& layout, const uint16_t* queries, const uint16_t* entries,
                                             Logits& logits) {
  const int lane = laneIndex();
  queries += lane % 16 * layout.queryStride + lane / 16 * 8;
  entries += (lane / 16 * 8 + lane % 8) * layout.entryStride + lane / 8 % 2 * 8;
#pragma unroll
  for (int part = 0; part < kMaxKeyParts; ++part) {
    const uint16_t* keys = entries + layout.keyOffsets[part];
#pragma unroll 4
    for (int column = 0; column < layout.keyWidths[part]; column += kSide) {
      const uint4 query = loadMatrices(queries + column);
#pragma unroll
      for (int side = 0; side < Sides; ++side) {
        const uint4 key = loadMatrices(keys + side * kSide * layout.entryStride + column);
        multiplyTiles(logits[2 * side], query, key.x, key.y);
        multiplyTiles(logits[2 * side + 1], query, key.z, key.w);
      }
    }
    queries += layout.keyWidths[part];
  }
}

// One warp's running softmax for 16 rows, and `Columns` of their outputs. Exponents are in base 2.
template <int Columns>
class RowTile {
 public:
  __device__ __forceinline__ RowTile(const Plan& plan, const RowBlock& block, int split, int firstRow) {
#pragma unroll
    for (int half = 0; half < 2; ++half) {
      const int row = rowOf(firstRow, half);
      visible_[half] = row < block.rowCount ? plan.entriesOf(block, split, row) : EntryRange{0, 0};
    }
  }

  // Scales dot products, and adds the bias that each lane has for the entry of its own number.
  __device__ __forceinline__ static void addBiases(Logits& logits, float scale, float ownBias) {
#pragma unroll
    for (int index = 0; index < 2 * kLogitGroups; ++index) {
      const float bias = __shfl_sync(kAllLanes, ownBias, placeOf(index));
#pragma unroll
      for (int half = 0; half < 2; ++half) {
        float& logit = logits[index / 2][2 * half + index % 2];
        logit = fmaf(logit, scale, bias);
      }
    }
  }

  // Turns dot products into weights, in place.
  __device__ __forceinline__ void weigh(Logits& logits, int firstEntry, float factor) {
#pragma unroll
    for (int half = 0; half < 2; ++half) {
      float largest = largest_[half];
#pragma unroll
      for (int index = 0; index < 2 * kLogitGroups; ++index) {
        float& logit = logits[index / 2][2 * half + index % 2];
        logit = visible_[half].holds(firstEntry + placeOf(index)) ? logit * factor : -INFINITY;
        largest = fmaxf(largest, logit);
      }
      largest = reduceLanes<4>(largest, Largest{});
      const float shrink = powerOfTwo(largest_[half] - largest);
      largest_[half] = largest;
      sums_[half] *= shrink;
#pragma unroll
      for (int index = 0; index < 2 * kLogitGroups; ++index) {
        float& logit = logits[index / 2][2 * half + index % 2];
        sums_[half] += logit = powerOfTwo(logit - largest);
      }
#pragma unroll
      for (int index = 0; index < 2 * kGroups; ++index) outputs_[index / 2][2 * half + index % 2] *= shrink;
    }
  }

  // The sums of one product are laid out as the next one's left operand, so the weights never leave their lanes.
  __device__ __forceinline__ void mix(const Logits& weights, const uint16_t* values, int entryStride) {
    values += laneIndex() % 16 * entryStride + laneIndex() / 16 * 8;
#pragma unroll
    for (int side = 0; side < kTileEntries / kSide; ++side) {
      const float (&left)[4] = weights[2 * side];
      const float (&right)[4] = weights[2 * side + 1];
      const uint4 rounded{packBfloats(left[0], left[1]), packBfloats(left[2], left[3]), packBfloats(right[0], right[1]),
                          packBfloats(right[2], right[3])};
#pragma unroll
      for (int group = 0; group < kGroups; group += 2) {
        const uint4 value = loadMatricesTransposed(values + side * kSide * entryStride + 8 * group);
        multiplyTiles(outputs_[group], rounded, value.x, value.y);
        multiplyTiles(outputs_[group + 1], rounded, value.z, value.w);
      }
    }
  }

  __device__ __forceinline__ void store(const Plan& plan, const RowBlock& block, int split, int firstRow,
                                        int firstColumn) const {
#pragma unroll
    for (int half = 0; half < 2; ++half) {
      const float sum = reduceLanes<4>(sums_[half], Sum{}), inverse = sum == 0 ? 0 : 1 / sum;
      if (rowOf(firstRow, half) >= block.rowCount) continue;
      const RowResult result = plan.result(block, split, rowOf(firstRow, half));
      if (result.logSumExp && firstColumn + placeOf(0) == 0) *result.logSumExp = largest_[half] * kLogOf2 + logf(sum);
#pragma unroll
      for (int index = 0; index < 2 * kGroups; ++index) {
        const int column = firstColumn + placeOf(index);
        if (column < plan.valueWidth()) result.values[column] = outputs_[index / 2][2 * half + index % 2] * inverse;
      }
    }
  }

 private:
  static constexpr int kGroups = Columns / 8;

  __device__ static int rowOf(int firstRow, int half) { return firstRow + 8 * half + laneIndex() / 4; }
  // The entry or column of a row's `index`-th value in this lane.
  __device__ static int placeOf(int index) { return index / 2 * 8 + laneIndex() % 4 * 2 + index % 2; }

  EntryRange visible_[2];
  float largest_[2] = {kNothingSeen, kNothingSeen};
  float sums_[2] = {};
  float outputs_[kGroups][4] = {};
};

}  // namespace headshard::cuda
