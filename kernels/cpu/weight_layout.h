// How the CPU keeps a matrix. Rows are taken 16 at a time, as a panel, so that a vector holds one value of each row
// and a product never sums across lanes. A panel is a run of blocks of 32 columns:
//
//   F32, F16   [column][row]
//   BF16       [column / 2][row][column % 2]
//   quantised  bit planes of unsigned codes, then the scales; weight = scale * code + offset
//
// Codes come in 8 steps of [row][4 columns], which is the shape that integer dot instructions take. Up to 6 bits, the
// low nibbles of steps 2i and 2i + 1 share plane i, and the remaining bits follow, packed in step order.
// The K types' scales per 256 columns come before the panel's first block.
#pragma once

#include <cstddef>
#include <cstdint>
#include <type_traits>

#include "core/weight_type.h"

namespace headshard::cpu {

inline constexpr int kPanelRows = 16;
// Kernels work on two panels at once, so rows are padded to that.
inline constexpr int kStripRows = 2 * kPanelRows;
inline constexpr int kBlockColumns = 32;
inline constexpr int kBlockSteps = 8;
inline constexpr int kPlaneBytes = 4 * kPanelRows;
inline constexpr int kBlocksPerSuperblock = 8;

enum class Scaling {
  None,
  // A float16 scale; the offset centres the codes.
  Symmetric,
  // A float16 scale and a float16 offset.
  Affine,
  // Byte multipliers of the superblock's float16 scale and minimum.
  NestedAffine,
  // A signed byte for each half of the block, multiplying the superblock's float16 scale; centred codes.
  NestedHalves,
};

struct BlockLayout {
  int bits;
  Scaling scaling;

  constexpr int codeBytes() const { return bits * kPlaneBytes; }
  constexpr bool nested() const { return scaling == Scaling::NestedAffine || scaling == Scaling::NestedHalves; }
  constexpr int scaleBytes() const {
    return kPanelRows * (scaling == Scaling::None ? 0 : scaling == Scaling::Affine ? 4 : 2);
  }
  constexpr int bytes() const { return codeBytes() + scaleBytes(); }
  constexpr int superblockBytes() const { return nested() ? 4 * kPanelRows : 0; }
};

constexpr BlockLayout layoutOf(WeightType type) {
  switch (type) {
    case WeightType::F32:
      return {32, Scaling::None};
    case WeightType::F16:
    case WeightType::BF16:
      return {16, Scaling::None};
    case WeightType::Q8_0:
      return {8, Scaling::Symmetric};
    case WeightType::Q4_0:
    case WeightType::IQ4_NL:
      return {4, Scaling::Symmetric};
    case WeightType::Q4_1:
      return {4, Scaling::Affine};
    case WeightType::Q5_0:
      return {5, Scaling::Symmetric};
    case WeightType::Q5_1:
      return {5, Scaling::Affine};
    case WeightType::Q4_K:
      return {4, Scaling::NestedAffine};
    case WeightType::Q5_K:
      return {5, Scaling::NestedAffine};
    case WeightType::Q6_K:
      return {6, Scaling::NestedHalves};
  }
  return {};
}

struct Panels {
  WeightType type;
  uint8_t* data;
  size_t panelBytes;
  // Where a panel's blocks start, after its superblock scales.
  size_t blocksOffset;
  int blocks;
  // The place of block 0 in its superblock. A slice may start in the middle of one.
  int superblockPhase;
};

template <WeightType Type>
using WeightTag = std::integral_constant<WeightType, Type>;

// Calls visit(WeightTag<type>{}).
template <class Visit, int Index = 0>
void withWeightType(WeightType type, const Visit& visit) {
  if (static_cast<int>(type) == Index) {
    visit(WeightTag<static_cast<WeightType>(Index)>{});
  } else if constexpr (Index + 1 < kStoredBlocks.size()) {
    withWeightType<Visit, Index + 1>(type, visit);
  }
}

}  // namespace headshard::cpu
