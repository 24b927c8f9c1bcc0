#pragma once

#include "cpu/context.h"
#include "cpu/packed_matrix.h"

namespace headshard::cpu {

// Prepares each distinct input once, then shares the strips of all the matrices among the threads.
class Matmul {
 public:
  explicit Matmul(Context& context) : context_(context) {}
  void run(std::span<const Product> products);

 private:
  struct Input {
    View values;
    InputKind kind;
    int leadingZeros;
    int blocks;
    size_t offset;

    int tileRows() const { return kind == InputKind::Bfloats ? kBfloatTileRows : 1; }
    size_t blockStride() const { return tileRows() * inputBlockBytes(kind); }
    size_t rowOffset(int row) const {
      return row / tileRows() * blocks * blockStride() + row % tileRows() * inputBlockBytes(kind);
    }
  };

  InputKind inputKindFor(WeightType type, int rows) const;
  std::byte* prepareInputs(std::span<const Product> products);

  Context& context_;
  Scratch prepared_;
  std::vector<Input> inputs_;
  std::vector<int> inputOfProduct_;
};

}  // namespace headshard::cpu
