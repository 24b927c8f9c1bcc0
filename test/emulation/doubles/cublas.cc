// Matrices are stored by column, as cuBLAS has them.
#include <cublas_v2.h>

#include <vector>

#include "doubles/memory.h"
#include "doubles/streams.h"

using namespace emulation;

struct cublasContext {
  int gpu;
  cudaStream_t stream = nullptr;
};

namespace {

struct Operand {
  const void* data;
  cudaDataType type;
  int rows;
  int columns;
  int stride;

  bool isSound() const {
    const size_t values = static_cast<size_t>(columns - 1) * stride + rows;
    return rows > 0 && columns > 0 && stride >= rows &&
           gpuHolding(data, values * (type == CUDA_R_32F ? 4 : 2)) == currentGpu();
  }

  // Its columns end to end, or its rows.
  std::vector<float> unpack(bool byRow) const {
    std::vector<float> values(static_cast<size_t>(rows) * columns);
    for (size_t column = 0; column < static_cast<size_t>(columns); ++column) {
      for (size_t row = 0, at = column * stride; row < static_cast<size_t>(rows); ++row, ++at) {
        values[byRow ? row * columns + column : column * rows + row] =
            type == CUDA_R_32F ? static_cast<const float*>(data)[at]
                               : __uint_as_float(uint32_t{static_cast<const uint16_t*>(data)[at]} << 16);
      }
    }
    return values;
  }
};

}  // namespace

const char* cublasGetStatusString(cublasStatus_t) { return cudaGetErrorString(cudaErrorIllegalState); }

cublasStatus_t cublasCreate(cublasHandle_t* handle) {
  *handle = new cublasContext{currentGpu()};
  return CUBLAS_STATUS_SUCCESS;
}

cublasStatus_t cublasDestroy(cublasHandle_t handle) {
  delete handle;
  return CUBLAS_STATUS_SUCCESS;
}

cublasStatus_t cublasSetStream(cublasHandle_t handle, cudaStream_t stream) {
  handle->stream = stream;
  return CUBLAS_STATUS_SUCCESS;
}

cublasStatus_t cublasGemmEx(cublasHandle_t handle, cublasOperation_t aOperation, cublasOperation_t bOperation, int m,
                            int n, int k, const void* alpha, const void* a, cudaDataType aType, int aStride,
                            const void* b, cudaDataType bType, int bStride, const void* beta, void* c,
                            cudaDataType cType, int cStride, cublasComputeType_t, cublasGemmAlgo_t) {
  const auto lock = lockDriver();
  const bool aTurned = aOperation == CUBLAS_OP_T, bTurned = bOperation == CUBLAS_OP_T;
  const Operand left{a, aType, aTurned ? k : m, aTurned ? m : k, aStride};
  const Operand right{b, bType, bTurned ? n : k, bTurned ? k : n, bStride};
  const char* broken = nullptr;
  if (handle->gpu != currentGpu()) broken = "the handle belongs to another GPU than this thread's";
  if (aType != bType || cType != CUDA_R_32F) broken = "those types do not go together";
  if (!left.isSound() || !right.isSound() || !Operand{c, cType, m, n, cStride}.isSound()) {
    broken = "a matrix has too short a stride, or lies outside this GPU's memory";
  }
  const auto multiply = [=, factor = *static_cast<const float*>(alpha), kept = *static_cast<const float*>(beta)] {
    const std::vector<float> lefts = left.unpack(aTurned), rights = right.unpack(bTurned);
    for (size_t column = 0; column < static_cast<size_t>(n); ++column) {
      std::vector<float> sums(m);
      for (size_t depth = 0; depth < static_cast<size_t>(k); ++depth) {
        for (int row = 0; row < m; ++row) sums[row] += lefts[depth * m + row] * rights[column * k + depth];
      }
      float* results = static_cast<float*>(c) + column * cStride;
      for (int row = 0; row < m; ++row) results[row] = factor * sums[row] + (kept == 0 ? 0 : kept * results[row]);
    }
    return true;
  };
  const cudaError_t status = broken ? refuse(broken) : submit(handle->stream, multiply);
  return status == cudaSuccess ? CUBLAS_STATUS_SUCCESS : CUBLAS_STATUS_INVALID_VALUE;
}
