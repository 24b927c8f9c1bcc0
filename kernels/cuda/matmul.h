#pragma once

#include "cuda/blas.h"
#include "cuda/fused_matmul.h"

namespace headshard::cuda {

// Gives each product to the fused kernels or to cuBLAS.
class Matmul {
 public:
  explicit Matmul(Context& context) : context_(context), blas_(context) {}

  void run(std::span<const Product> products);
  void runExperts(const View& input, std::span<const Matrix* const> experts, const Choice* choices, const View& output);

 private:
  // Whether cuBLAS can read weights of this type where they are.
  bool isPlain(WeightType type) const { return type == (context_.exact ? WeightType::F32 : WeightType::BF16); }
  bool suitsBlas(std::span<const Product> products) const;
  FusedProducts prepare(std::span<const Product> products, const Slots& slots, InputLayout layout,
                        Scratch::Lease& scratch);
  // These take at most kMostJobs, of one weight type.
  void runFused(std::span<const Product> products, const Slots& slots, Scratch::Lease scratch);
  void runBlas(std::span<const Product> products);

  Context& context_;
  Blas blas_;
};

}  // namespace headshard::cuda
