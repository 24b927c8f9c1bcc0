#pragma once

#include "cuda/memory.h"
#include "cuda/stream.h"

namespace headshard::cuda {

// Copies between host and GPU, through pinned buffers and on a stream of their own.
class Transfers {
 public:
  static constexpr size_t kBufferBytes = 2 << 20;

  void zero(std::byte* target, size_t bytes);
  // Returns once `source` may change, which is usually before the copy has happened.
  void write(std::byte* target, std::span<const std::byte> source);
  void read(const std::byte* source, std::span<std::byte> target);
  // Makes what `stream` does next wait for the copies so far.
  void precede(cudaStream_t stream);

 private:
  // The host fills one while the GPU empties the other.
  struct Buffer {
    PinnedMemory memory{kBufferBytes};
    Event emptied;
  };

  std::byte* stage(size_t bytes);

  Buffer buffers_[2];
  int current_ = 0;
  size_t used_ = 0;
  Event copied_;
  // Last, so that its copies end before their buffers go.
  Stream stream_;
};

}  // namespace headshard::cuda
