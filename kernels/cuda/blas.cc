#include "cuda/blas.h"

namespace headshard::cuda {
namespace {

void checkBlas(cublasStatus_t status) {
  if (status != CUBLAS_STATUS_SUCCESS)
    throw std::runtime_error(std::string("cuBLAS: ") + cublasGetStatusString(status));
}

}  // namespace

Blas::Blas(Context& context) : context_(context) { checkBlas(cublasCreate(&handle_)); }

void Blas::multiply(const void* inputs, const void* weights, int depth, const View& output) {
  const float one = 1, zero = 0;
  const cudaDataType type = context_.exact ? CUDA_R_32F : CUDA_R_16BF;
  // Pedantic rules out TensorFloat-32, which has 10 bits of mantissa.
  const cublasComputeType_t arithmetic = context_.exact ? CUBLAS_COMPUTE_32F_PEDANTIC : CUBLAS_COMPUTE_32F;
  checkBlas(cublasSetStream(handle_, context_.enqueue()));
  // cuBLAS stores by column, so it sees each of these transposed.
  checkBlas(cublasGemmEx(handle_, CUBLAS_OP_T, CUBLAS_OP_N, output.width, output.rows, depth, &one, weights, type,
                         depth, inputs, type, depth, &zero, output.data, CUDA_R_32F, static_cast<int>(output.rowStride),
                         arithmetic, CUBLAS_GEMM_DEFAULT));
}

}  // namespace headshard::cuda
