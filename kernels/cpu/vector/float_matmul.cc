// Float weights, and quantised ones in exact mode, times float inputs.
#include "cpu/vector/weight_tile.h"

namespace headshard::cpu::HEADSHARD_FORM {
namespace {

constexpr int kFloatTileTokens = kLanes == 16 ? 8 : 6;

// One column of a block, whatever its type.
template <WeightType Type>
INLINE Floats columnOf(const WeightTile<Type>& tile, int vector, int block, int column) {
  if constexpr (Type == WeightType::F32) {
    return load(tile.lanes(vector, block, column * kPlaneBytes, 4));
  } else if constexpr (Type == WeightType::F16) {
    return loadFloat16(tile.lanes(vector, block, column * kPlaneBytes / 2, 2));
  } else if constexpr (Type == WeightType::BF16) {
    const Words pairs = load<Words>(tile.lanes(vector, block, column / 2 * kPlaneBytes, 4));
    return column % 2 ? highBfloat(pairs) : lowBfloat(pairs);
  } else {
    const Scales scales = tile.scales(vector, block, column * WeightTile<Type>::kGroups / kBlockColumns);
    const Words codes = (tile.codes(vector, block, column / 4) >> (8 * (column % 4))) & 0xff;
    return multiplyAdd(toFloats(Ints(codes)), scales.scale, scales.offset);
  }
}

struct DequantizedTile {
  Floats (*columns)[2];

  template <class Packed>
  void dequantize(const Packed& packed, int blocks) {
    for (int block = 0; block < blocks; ++block) {
      packed.prefetchAfter(block);
      for (int vector = 0; vector < 2; ++vector) {
        for (int column = 0; column < kBlockColumns; ++column) {
          columns[block * kBlockColumns + column][vector] = columnOf(packed, vector, block, column);
        }
      }
    }
  }

  INLINE void prefetchAfter(int) const {}
};

INLINE Floats columnOf(const DequantizedTile& tile, int vector, int block, int column) {
  return tile.columns[block * kBlockColumns + column][vector];
}

template <int Tokens, class Tile>
__attribute__((noinline)) void multiplyTile(const Tile tile, const float* inputs, int blocks, bool firstPass,
                                            TileOutput output) {
  const size_t inputStride = static_cast<size_t>(blocks) * kBlockColumns;
  Floats sums[Tokens][2] = {};
  for (int block = 0; block < blocks; ++block, inputs += kBlockColumns) {
    if (firstPass) tile.prefetchAfter(block);
    for (unsigned pair = 0; pair < kBlockColumns / 2; ++pair) {
      UNROLLED_FOR (half, 2) {
        const int column = 2 * pair + half;
        const Floats weights[2] = {columnOf(tile, 0, block, column), columnOf(tile, 1, block, column)};
        UNROLLED_FOR (token, Tokens) {
          const Floats input = splat(inputs[token * inputStride + column]);
          UNROLLED_FOR (vector, 2) sums[token][vector] = multiplyAdd(weights[vector], input, sums[token][vector]);
        }
      }
    }
  }
  output.write(sums);
}

template <class Tile>
void multiplyTokens(const MatmulTask& task, const Tile& weights, int tile) {
  const int blocks = task.panels->blocks;
  for (int token = 0; token < task.output.rows; token += kFloatTileTokens) {
    const float* inputs =
        reinterpret_cast<const float*>(task.input) + static_cast<size_t>(token) * blocks * kBlockColumns;
    withCount<kFloatTileTokens>(task.output.rows - token, [&](auto count) {
      multiplyTile<count()>(weights, inputs, blocks, token == 0, {task.output, tile, token});
    });
  }
}

}  // namespace

void multiplyFloats(const MatmulTask& task) {
  withWeightType(task.panels->type, [&]<WeightType Type>(WeightTag<Type>) {
    for (int tile = firstTile(task); tile < endTile(task); ++tile) {
      const WeightTile<Type> packed(*task.panels, tile);
      if constexpr (isQuantized(Type)) {
        DequantizedTile floats{reinterpret_cast<Floats(*)[2]>(task.scratch)};
        floats.dequantize(packed, task.panels->blocks);
        multiplyTokens(task, floats, tile);
      } else {
        multiplyTokens(task, packed, tile);
      }
    }
  });
}

void readRow(const Panels& panels, int row, float* target) {
  withWeightType(panels.type, [&]<WeightType Type>(WeightTag<Type>) {
    const WeightTile<Type> tile(panels, row / kTileRows);
    for (int block = 0; block < panels.blocks; ++block) {
      for (int column = 0; column < kBlockColumns; ++column) {
        *target++ = columnOf(tile, row / kLanes % 2, block, column)[row % kLanes];
      }
    }
  });
}

}  // namespace headshard::cpu::HEADSHARD_FORM
