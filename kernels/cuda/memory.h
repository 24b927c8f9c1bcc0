#pragma once

#include <vector>

#include "core/backend.h"
#include "cuda/status.h"

namespace headshard::cuda {

// Freeing it waits for the whole GPU, so that never happens inside a program.
class DeviceMemory final : public Memory {
 public:
  explicit DeviceMemory(size_t bytes);
  DeviceMemory(const DeviceMemory&) = delete;
  ~DeviceMemory() override { cudaFree(data_); }
  std::byte* data() const override { return static_cast<std::byte*>(data_); }

 private:
  void* data_;
};

// Host memory that the GPU copies from and to on its own.
class PinnedMemory {
 public:
  explicit PinnedMemory(size_t bytes) { checkCuda(cudaMallocHost(&data_, bytes)); }
  PinnedMemory(const PinnedMemory&) = delete;
  ~PinnedMemory() { cudaFreeHost(data_); }
  std::byte* data() const { return static_cast<std::byte*>(data_); }

 private:
  void* data_;
};

// Another's host memory, pinned and mapped so that kernels work on it in place.
class RegisteredMemory final : public Memory {
 public:
  explicit RegisteredMemory(std::span<std::byte> host);
  RegisteredMemory(const RegisteredMemory&) = delete;
  ~RegisteredMemory() override { cudaHostUnregister(host_); }
  std::byte* data() const override { return static_cast<std::byte*>(mapped_); }

 private:
  void* const host_;
  void* mapped_;
};

// Packs small matrices together, since the driver rounds allocations up to 2 MiB and experts come in thousands.
class WeightArena {
 public:
  std::byte* allocate(size_t bytes);

 private:
  std::vector<std::unique_ptr<DeviceMemory>> regions_;
  std::byte* next_ = nullptr;
  size_t remaining_ = 0;
  size_t packedBytes_ = 0;
};

// Working space that all operations share. It grows in stream order, so growing waits for nothing.
class Scratch {
 public:
  explicit Scratch(cudaStream_t stream) : stream_(stream) {}
  Scratch(const Scratch&) = delete;
  ~Scratch();

  // Hands out regions that do not overlap, until the next lease starts. Their contents are undefined.
  class Lease {
   public:
    explicit Lease(Scratch& scratch) : scratch_(scratch) {}

    template <class T>
    T* take(size_t count) {
      return static_cast<T*>(scratch_.reserve(taken_++, count * sizeof(T)));
    }

   private:
    Scratch& scratch_;
    size_t taken_ = 0;
  };

 private:
  struct Region {
    void* data = nullptr;
    size_t bytes = 0;
  };

  void* reserve(size_t index, size_t bytes);

  const cudaStream_t stream_;
  std::vector<Region> regions_;
};

}  // namespace headshard::cuda
