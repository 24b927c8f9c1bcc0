#pragma once

#include "cuda/transfers.h"
#include "cuda/weight_layout.h"

namespace headshard::cuda {

class DeviceMatrix final : public Matrix {
 public:
  DeviceMatrix(const MatrixShape& shape, WeightArena& arena, Transfers& transfers);

  void fill(int firstRow, int rowCount, const std::byte* stored, size_t rowStride, Transfers& transfers);

  const Weights& weights() const { return weights_; }

 private:
  Weights weights_;
  std::byte* data_;
};

inline const Weights& weightsOf(const Matrix& matrix) { return static_cast<const DeviceMatrix&>(matrix).weights(); }

}  // namespace headshard::cuda
