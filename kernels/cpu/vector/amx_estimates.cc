// Cell scores and tile weights from bfloat16 products on AMX. Anchors are still found in float32.
#include "cpu/vector/amx.h"
#include "cpu/vector/cell_scores.h"
#include "cpu/vector/tile_weights.h"

namespace headshard::cpu::HEADSHARD_FORM {
namespace {

// Packing pairs up neighbouring columns, and pads them with zeros to whole chunks.
struct TileProducts {
  static constexpr int kRows = kMaxProductRows;

  static INLINE void packRow(float* row, int width) {
    forEachChunk(width, [&](int chunk, auto columns) {
      store(row + chunk * kLanes, readColumnPairs(row + chunk * kChunkColumns, columns));
    });
  }

  static INLINE void packColumns(Floats* tile, int width) {
    const auto at = [&](int column) { return column < width ? tile[column * kVectors] : Floats{}; };
    for (int pair = 0; pair < chunksOf(width) * kLanes; ++pair)
      tile[pair * kVectors] = Floats(pairUp(at(2 * pair), at(2 * pair + 1)));
  }

  // Rows past the count hold anything, which stays in their own products.
  template <int Vectors>
  static INLINE void multiply(const float* rows, size_t stride, int count, const Floats* tile, int width,
                              Floats (*products)[Vectors]) {
    configureTiles();
    for (int row = 0; row < count; row += 2 * kLanes) {
      withCount<2>(divideUp(count - row, kLanes), [&](auto halves) {
        for (int vector = 0; vector < Vectors; vector += 2) {
          withCount<2>(Vectors - vector, [&](auto vectors) {
            multiplySquare<TileSums<halves(), vectors()>>(rows + row * stride, stride, tile + vector, width,
                                                          products[row] + vector, Vectors);
          });
        }
      });
    }
  }

  template <class Sums>
  static INLINE void multiplySquare(const float* rows, size_t stride, const Floats* tile, int width, Floats* products,
                                    size_t productStride) {
    Sums::zero();
    for (int pair = 0; 2 * pair < width; pair += kLanes) {
      Sums::addProduct(
          [&](int half) { return TileAddress{rows + half * kLanes * stride + pair, stride * sizeof(float)}; },
          [&](int next) { return TileAddress{tile + pair * kVectors + next, kVectors * kVectorBytes}; });
    }
    Sums::store([&](int half, int next) {
      return TileAddress{products + half * kLanes * productStride + next, productStride * kVectorBytes};
    });
  }
};

}  // namespace

extern constinit const EstimateKernels kEstimateKernels{scoreCellsWith<TileProducts>, weighTilesWith<TileProducts>};

}  // namespace headshard::cpu::HEADSHARD_FORM
