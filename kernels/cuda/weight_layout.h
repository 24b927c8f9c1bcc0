// How a GPU keeps a matrix: row after row, in blocks of 32 columns. Floats are plain, so cuBLAS reads them in place.
// A quantised row has one plane for each part of its blocks, which aligns every load:
//
//   codes        a byte each, or a word for every 8: byte j holds code j low and code j + 4 high (IQ4_NL: in order)
//   high bits    of codes 4f to 4f + 3, in bytes 0 to 3 of a word, from bit f times their number
//   scales       a float16 scale and perhaps an offset, or the K types' two multipliers
//   superscales  the K types' two float16 for every 8 blocks
#pragma once

#include <cstddef>
#include <cstdint>

#include "core/arithmetic.h"
#include "core/weight_type.h"

namespace headshard::cuda {

inline constexpr int kBlockColumns = 32;
inline constexpr int kBlocksPerSuperblock = 8;
// Kernels take four blocks at a time, shared among four neighbouring lanes.
inline constexpr int kStepBlocks = 4;
inline constexpr int kStepColumns = kStepBlocks * kBlockColumns;
inline constexpr int kWeightTypeCount = kStoredBlocks.size();

// A block's bytes in each plane.
struct Format {
  int codeBytes;
  int highBytes = 0;
  int scaleBytes = 0;
  bool nested = false;

  constexpr bool quantized() const { return scaleBytes > 0; }
};

constexpr Format formatOf(WeightType type) {
  switch (type) {
    case WeightType::F32:
      return {128};
    case WeightType::F16:
    case WeightType::BF16:
      return {64};
    case WeightType::Q8_0:
      return {32, 0, 2};
    case WeightType::Q4_0:
    case WeightType::IQ4_NL:
      return {16, 0, 2};
    case WeightType::Q4_1:
      return {16, 0, 4};
    case WeightType::Q5_0:
      return {16, 4, 2};
    case WeightType::Q5_1:
      return {16, 4, 4};
    case WeightType::Q4_K:
      return {16, 0, 2, true};
    case WeightType::Q5_K:
      return {16, 4, 2, true};
    case WeightType::Q6_K:
      return {16, 8, 2, true};
  }
  return {};
}

// Where each plane after the codes starts in a row.
struct Planes {
  int high;
  int scales;
  int superscales;
};

constexpr Planes planesOf(Format format, int blocks) {
  const int high = blocks * format.codeBytes, scales = high + blocks * format.highBytes;
  return {high, scales, roundUp(scales + blocks * format.scaleBytes, 4)};
}

struct Weights {
  const std::byte* data;
  WeightType type;
  int rows;
  int blocks;
  // Columns of block 0 that come before a slice. Inputs have zeros there.
  int leadingColumns;
  // The place of block 0 in its superblock.
  int superblockPhase;
  int rowBytes;

  constexpr int paddedColumns() const { return blocks * kBlockColumns; }
  constexpr int steps() const { return divideUp(blocks, kStepBlocks); }
};

}  // namespace headshard::cuda
