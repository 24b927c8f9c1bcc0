#pragma once

#include <cublas_v2.h>

#include "cuda/context.h"

namespace headshard::cuda {

class Blas {
 public:
  explicit Blas(Context& context);
  Blas(const Blas&) = delete;
  ~Blas() { cublasDestroy(handle_); }

  // output = inputs * weights, transposed. Both have rows of `depth` floats in exact mode, and otherwise bfloat16.
  void multiply(const void* inputs, const void* weights, int depth, const View& output);

 private:
  Context& context_;
  cublasHandle_t handle_;
};

}  // namespace headshard::cuda
