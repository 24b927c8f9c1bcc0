// The memory of the emulated GPUs. Touching it while no stream is at work is a segmentation fault.
#pragma once

#include <cstddef>

namespace emulation {

inline constexpr int kGpuCount = 8;
inline constexpr size_t kGpuBytes = size_t{4} << 30;

// Null when that GPU is full.
void* allocateOnGpu(int gpu, size_t bytes);
void freeOnGpu(void* data);
size_t usedBytes(int gpu);
// The GPU that has all of these bytes in one allocation, or -1.
int gpuHolding(const void* data, size_t bytes);
inline bool isAllocated(const void* data, size_t bytes) { return gpuHolding(data, bytes) >= 0; }
// Quick for a large range.
void fillOnGpu(void* data, int value, size_t bytes);

// Device memory can be touched while one of these exists.
class DeviceAccess {
 public:
  DeviceAccess();
  DeviceAccess(const DeviceAccess&) = delete;
  ~DeviceAccess();
};

}  // namespace emulation
