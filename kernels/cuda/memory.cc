#include "cuda/memory.h"

#include <algorithm>
#include <utility>

#include "core/arithmetic.h"

namespace headshard::cuda {
namespace {

constexpr size_t kAlignment = 256;
constexpr size_t kLargeMatrixBytes = 32 << 20;
constexpr size_t kMostRegionBytes = 256 << 20;

void checkAllocation(cudaError_t status, size_t bytes) {
  if (status != cudaErrorMemoryAllocation) return checkCuda(status);
  cudaGetLastError();
  throw std::runtime_error("out of memory: the GPU cannot spare " + std::to_string(bytes) + " bytes");
}

}  // namespace

DeviceMemory::DeviceMemory(size_t bytes) { checkAllocation(cudaMalloc(&data_, std::max<size_t>(bytes, 1)), bytes); }

RegisteredMemory::RegisteredMemory(std::span<std::byte> host) : host_(host.data()) {
  const cudaError_t status = cudaHostRegister(host_, std::max<size_t>(host.size(), 1), cudaHostRegisterMapped);
  if (status == cudaErrorMemoryAllocation) {
    cudaGetLastError();
    throw std::runtime_error("out of memory: the host cannot pin " + std::to_string(host.size()) + " bytes");
  }
  checkCuda(status);
  const cudaError_t mapping = cudaHostGetDevicePointer(&mapped_, host_, 0);
  if (mapping != cudaSuccess) cudaHostUnregister(host_);
  checkCuda(mapping);
}

std::byte* WeightArena::allocate(size_t bytes) {
  if (bytes >= kLargeMatrixBytes) return regions_.emplace_back(std::make_unique<DeviceMemory>(bytes))->data();
  bytes = roundUp(bytes, kAlignment);
  if (bytes > remaining_) {
    // Regions grow with the model, so that the unused end of the last stays a small share of it.
    const size_t regionBytes = std::clamp(packedBytes_ / 4, bytes, kMostRegionBytes);
    next_ = regions_.emplace_back(std::make_unique<DeviceMemory>(regionBytes))->data();
    remaining_ = regionBytes;
  }
  packedBytes_ += bytes;
  remaining_ -= bytes;
  return std::exchange(next_, next_ + bytes);
}

Scratch::~Scratch() {
  for (const Region& region : regions_) {
    if (region.data) cudaFreeAsync(region.data, stream_);
  }
}

void* Scratch::reserve(size_t index, size_t bytes) {
  if (index == regions_.size()) regions_.emplace_back();
  Region& region = regions_[index];
  if (bytes > region.bytes) {
    const Region old = std::exchange(region, {});
    if (old.data) checkCuda(cudaFreeAsync(old.data, stream_));
    Region grown{nullptr, std::max(bytes, old.bytes + old.bytes / 4)};
    checkAllocation(cudaMallocAsync(&grown.data, grown.bytes, stream_), grown.bytes);
    region = grown;
  }
  return region.data;
}

}  // namespace headshard::cuda
