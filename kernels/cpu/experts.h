#pragma once

#include "cpu/matmul.h"

namespace headshard::cpu {

// The operations of a mixture of experts.
class Experts {
 public:
  Experts(Context& context, Matmul& matmul) : context_(context), matmul_(matmul) {}

  void route(const View& logits, const float* bias, const Routing& routing, Choice* choices);
  // Sorts the rows by expert, so that each chosen matrix is read once.
  void multiply(const View& input, std::span<const Matrix* const> experts, const Choice* choices, const View& output);
  void sum(const View& values, const Choice* choices, const View& target);

 private:
  Context& context_;
  Matmul& matmul_;
  Scratch sortedRows_;
  std::vector<int> nextPlace_;
  std::vector<int> placeOfChoice_;
  std::vector<Product> products_;
};

}  // namespace headshard::cpu
