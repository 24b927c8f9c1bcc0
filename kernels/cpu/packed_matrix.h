#pragma once

#include "cpu/memory.h"
#include "cpu/weight_layout.h"

namespace headshard::cpu {

struct PackedMatrix final : Matrix {
  PackedMatrix(const MatrixShape& shape, WeightArena& arena);

  void fill(int firstRow, int rowCount, const uint8_t* stored, size_t rowStride);

  // Columns of the first block that belong to another rank. The input is padded with as many zeros.
  const int leadingColumns;
  const int strips;
  Panels panels;
};

}  // namespace headshard::cpu
