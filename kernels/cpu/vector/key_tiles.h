// Float32 products of rows with a tile that has been transposed, so that no sum crosses lanes.
#pragma once

#include "cpu/vector/paged_reader.h"

namespace headshard::cpu::HEADSHARD_FORM {

// The sums of a band of rows with a tile fill the registers.
inline constexpr int kBand = 6;
inline constexpr int kVectors = kLanes == 16 ? 4 : 2;
inline constexpr int kKeyTile = kVectors * kLanes;
static_assert(kMaxKeyTile % kKeyTile == 0);

// Lays some columns of kLanes keys out as one vector per column, `stride` vectors apart.
inline void transposeKeys(const float* const* keys, ColumnRange columns, Floats* target, int stride) {
  for (int column = 0; column < columns.count; column += kLanes) {
    Words square[kLanes];
    UNROLLED_FOR (key, kLanes)
      square[key] = Words(loadFloats(keys[key] + columns.start + column, columns.count - column));
    transpose(square);
    UNROLLED_FOR (word, kLanes) target[(column + word) * stride] = Floats(square[word]);
  }
}

inline void transposeKeys(const uint16_t* const* keys, ColumnRange columns, Floats* target, int stride) {
  for (int column = 0; column < columns.count; column += kChunkColumns) {
    Words square[kLanes];
    UNROLLED_FOR (key, kLanes)
      square[key] = loadPartial(keys[key] + columns.start + column, 2 * (columns.count - column));
    transpose(square);
    UNROLLED_FOR (word, kLanes) {
      target[(column + 2 * word) * stride] = lowBfloat(square[word]);
      target[(column + 2 * word + 1) * stride] = highBfloat(square[word]);
    }
  }
}

template <int Rows, int Vectors>
INLINE void addProducts(const float* const (&rows)[Rows], const Floats* tile, int columns,
                        Floats (&sums)[Rows][Vectors], size_t stride = Vectors) {
  for (int column = 0; column < columns; ++column, tile += stride) {
    UNROLLED_FOR (row, Rows) {
      const Floats value = splat(rows[row][column]);
      UNROLLED_FOR (vector, Vectors) sums[row][vector] = multiplyAdd(value, tile[vector], sums[row][vector]);
    }
  }
}

}  // namespace headshard::cpu::HEADSHARD_FORM
