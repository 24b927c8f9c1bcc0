// Screening on AMX's tiles of signed bytes. The integers are exact, so the exact mode uses it too.
#include "cpu/vector/amx.h"
#include "cpu/vector/screening.h"

namespace headshard::cpu::HEADSHARD_FORM {
namespace {

struct TileDots {
  static constexpr int kZero = 0;
  static constexpr int kKeys = 2 * kLanes;

  template <int Vectors, int First = 0>
  static INLINE void multiply(const int8_t* keys, size_t keyStride, int width, const Words* rows, size_t rowStride,
                              Ints (&products)[kKeys][Vectors]) {
    using Sums = TileSums<2, Vectors - First == 1 ? 1 : 2, true>;
    Sums::zero();
    for (int column = 0; column < width; column += kVectorBytes) {
      Sums::addProduct([&](int half) { return TileAddress{keys + half * kLanes * keyStride + column, keyStride}; },
                       [&](int next) {
                         return TileAddress{rows + column / 4 * rowStride + First + next, rowStride * kVectorBytes};
                       });
    }
    Sums::store(
        [&](int half, int next) { return TileAddress{&products[half * kLanes][First + next], sizeof products[0]}; });
    if constexpr (First + 2 < Vectors) multiply<Vectors, First + 2>(keys, keyStride, width, rows, rowStride, products);
  }
};

void quantizeForTiles(const Screening& screening, const ScreenedQueries& queries, int unit) {
  quantizeUnit(screening, queries, unit, TileDots::kZero);
}

void screenOnTiles(const Screening& screening, const ScreenedQueries& queries, int firstBlock, int blocks,
                   const ScreenSpace& space) {
  configureTiles();
  KeyScreen<TileDots>(screening, queries, space).run(firstBlock, blocks);
}

}  // namespace

extern constinit const ScreenKernels kScreenKernels{quantizeForTiles, screenOnTiles};

}  // namespace headshard::cpu::HEADSHARD_FORM
