#include "cuda/transfers.h"

#include <algorithm>
#include <cstring>

#include "core/arithmetic.h"

namespace headshard::cuda {

std::byte* Transfers::stage(size_t bytes) {
  if (used_ + bytes > kBufferBytes) {
    buffers_[current_].emptied.record(stream_);
    current_ ^= 1;
    buffers_[current_].emptied.block();
    used_ = 0;
  }
  std::byte* staged = buffers_[current_].memory.data() + used_;
  used_ += roundUp<size_t>(bytes, 64);
  return staged;
}

void Transfers::zero(std::byte* target, size_t bytes) { checkCuda(cudaMemsetAsync(target, 0, bytes, stream_)); }

void Transfers::write(std::byte* target, std::span<const std::byte> source) {
  for (size_t first = 0; first < source.size(); first += kBufferBytes) {
    const size_t bytes = std::min(kBufferBytes, source.size() - first);
    std::byte* staged = stage(bytes);
    std::memcpy(staged, source.data() + first, bytes);
    checkCuda(cudaMemcpyAsync(target + first, staged, bytes, cudaMemcpyHostToDevice, stream_));
  }
}

void Transfers::read(const std::byte* source, std::span<std::byte> target) {
  for (size_t first = 0; first < target.size(); first += kBufferBytes) {
    const size_t bytes = std::min(kBufferBytes, target.size() - first);
    std::byte* staged = stage(bytes);
    checkCuda(cudaMemcpyAsync(staged, source + first, bytes, cudaMemcpyDeviceToHost, stream_));
    checkCuda(cudaStreamSynchronize(stream_));
    std::memcpy(target.data() + first, staged, bytes);
  }
}

void Transfers::precede(cudaStream_t stream) {
  copied_.record(stream_);
  copied_.holdBack(stream);
}

}  // namespace headshard::cuda
