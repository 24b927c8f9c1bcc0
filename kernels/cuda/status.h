#pragma once

#include <cuda_runtime.h>

#include <stdexcept>
#include <string>

namespace headshard::cuda {

inline void checkCuda(cudaError_t status) {
  if (status == cudaSuccess) return;
  const std::string reason = cudaGetErrorString(status);
  // Clears it, or a library's next call could mistake it for its own.
  cudaGetLastError();
  throw std::runtime_error("CUDA: " + reason);
}

}  // namespace headshard::cuda
