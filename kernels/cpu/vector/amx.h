// Intel's tile registers, all set up as 16 rows of 16 words. The instructions are written out because GCC 12's
// intrinsics do not tell the optimiser which memory they touch.
#pragma once

#include "cpu/vector/bfloat_pairs.h"

namespace headshard::cpu::HEADSHARD_FORM {

using Tile = Words[kLanes];

INLINE void configureTiles() {
  static thread_local bool configured = false;
  if (configured) return;
  struct alignas(64) {
    uint8_t palette = 1;
    uint8_t reserved[15] = {};
    uint16_t rowBytes[16] = {64, 64, 64, 64, 64, 64, 64, 64};
    uint8_t rows[16] = {16, 16, 16, 16, 16, 16, 16, 16};
  } config;
  asm volatile("ldtilecfg %0" : : "m"(config));
  configured = true;
}

// Rows of 16 words, `stride` bytes apart.
struct TileAddress {
  const void* first;
  size_t stride = kVectorBytes;
};

template <int Register>
INLINE void loadTile(TileAddress at) {
  asm volatile("tileloadd (%0,%1,1), %%tmm%c2" : : "r"(at.first), "r"(at.stride), "i"(Register) : "memory");
}

template <int Register>
INLINE void storeTile(TileAddress at) {
  asm volatile("tilestored %%tmm%c2, (%0,%1,1)" : : "r"(at.first), "r"(at.stride), "i"(Register) : "memory");
}

template <int Register>
INLINE void zeroTile() {
  asm volatile("tilezero %%tmm%c0" : : "i"(Register));
}

template <int Sum, int Left, int Right>
INLINE void multiplyAddTiles() {
  asm volatile("tdpbf16ps %%tmm%c2, %%tmm%c1, %%tmm%c0" : : "i"(Sum), "i"(Left), "i"(Right));
}

// The same for signed bytes, four to a word, into integers.
template <int Sum, int Left, int Right>
INLINE void multiplyAddByteTiles() {
  asm volatile("tdpbssd %%tmm%c2, %%tmm%c1, %%tmm%c0" : : "i"(Sum), "i"(Left), "i"(Right));
}

// Sums of up to 2 by 2 tiles, in registers 0 to 3. A left tile is [row][pair of terms]; a right one is [pair][column].
template <int Rows, int Columns, bool Bytes = false>
struct TileSums {
  static INLINE void zero() {
    forEach([](auto sum) { zeroTile<sum()>(); });
  }

  // at(row, column) gives a TileAddress, here and below.
  template <class At>
  static INLINE void load(const At& at) {
    forEach([&](auto sum) { loadTile<sum()>(at(sum() / 2, sum() % 2)); });
  }

  template <class At>
  static INLINE void store(const At& at) {
    forEach([&](auto sum) { storeTile<sum()>(at(sum() / 2, sum() % 2)); });
  }

  template <class Left, class Right>
  static INLINE void addProduct(const Left& left, const Right& right) {
    loadTile<4>(left(0));
    loadTile<6>(right(0));
    multiplyAdd<0, 4, 6>();
    if constexpr (Columns == 2) {
      loadTile<7>(right(1));
      multiplyAdd<1, 4, 7>();
    }
    if constexpr (Rows == 2) {
      loadTile<5>(left(1));
      multiplyAdd<2, 5, 6>();
      if constexpr (Columns == 2) multiplyAdd<3, 5, 7>();
    }
  }

 private:
  template <int Sum, int Left, int Right>
  static INLINE void multiplyAdd() {
    if constexpr (Bytes) {
      multiplyAddByteTiles<Sum, Left, Right>();
    } else {
      multiplyAddTiles<Sum, Left, Right>();
    }
  }

  template <class Visit>
  static INLINE void forEach(const Visit& visit) {
    visit(Constant<0>{});
    if constexpr (Columns == 2) visit(Constant<1>{});
    if constexpr (Rows == 2) visit(Constant<2>{});
    if constexpr (Rows == 2 && Columns == 2) visit(Constant<3>{});
  }
};

}  // namespace headshard::cpu::HEADSHARD_FORM
