#include "cuda/gpus.h"

#include "core/check.h"
#include "cuda/status.h"

namespace headshard::cuda {
namespace {

std::string versionText(int version) {
  return std::to_string(version / 1000) + "." + std::to_string(version % 1000 / 10);
}

}  // namespace

int countGpus() {
  int driver = 0, count = 0;
  checkCuda(cudaDriverGetVersion(&driver));
  check(driver > 0, "no NVIDIA driver was found");
  const cudaError_t status = cudaGetDeviceCount(&count);
  if (status == cudaErrorNoDevice) return 0;
  if (status == cudaErrorInsufficientDriver) {
    throw std::runtime_error("the NVIDIA driver runs CUDA " + versionText(driver) +
                             ", but the kernels were built with CUDA " + versionText(CUDART_VERSION));
  }
  checkCuda(status);
  return count;
}

Gpu describeGpu(int ordinal) {
  cudaDeviceProp properties;
  checkCuda(cudaGetDeviceProperties(&properties, ordinal));
  return {ordinal,
          properties.name,
          properties.totalGlobalMem,
          properties.major,
          properties.minor,
          properties.multiProcessorCount,
          properties.sharedMemPerBlockOptin};
}

Gpu selectGpu(int ordinal) {
  if (const int count = countGpus(); ordinal >= count) {
    throw std::runtime_error("there is no GPU " + std::to_string(ordinal) + ": found " + std::to_string(count));
  }
  Gpu gpu = describeGpu(ordinal);
  if (gpu.major < 8) throw std::runtime_error(gpu.name + " is too old: the kernels need compute capability 8.0");
  checkCuda(cudaSetDevice(ordinal));
  return gpu;
}

size_t measureFreeBytes(int ordinal) {
  size_t free, total;
  checkCuda(cudaSetDevice(ordinal));
  checkCuda(cudaMemGetInfo(&free, &total));
  return free;
}

}  // namespace headshard::cuda
