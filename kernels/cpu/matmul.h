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

    size_t rowBytes() const { return blocks * inputBlockBytes(kind); }
  };

  InputKind inputKindFor(WeightType type) const;
  std::byte* prepareInputs(std::span<const Product> products);

  Context& context_;
  Scratch prepared_;
  std::vector<Input> inputs_;
  std::vector<int> inputOfProduct_;
};

}  // namespace headshard::cpu
