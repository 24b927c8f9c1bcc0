// Runs a kernel's threads as fibers. A warp goes as far as it can before the next one starts, and so does each lane
// between instructions of the whole warp: the order that is least kind to a missing barrier.
#pragma once

#include <cuda_runtime.h>

#include <span>
#include <string>
#include <vector>

namespace emulation {

inline constexpr int kWarpLanes = 32;
// Memory that nothing has written holds this, which is NaN as a float or bfloat16, and -1 as an integer.
inline constexpr int kUnwritten = 0xff;

// Returns the first rule that the kernel broke, or nothing.
std::string runGrid(const cudaLaunchConfig_t& config, const std::function<void()>& thread);

// The rest is for the running thread.

void reportViolation(const char* rule);
std::span<std::byte> blockSharedMemory();

// Waits for all lanes to come with the same instruction, which then runs once on the operands of all.
using WarpInstruction = void (*)(void* const* operandsByLane);
void runWithWarp(WarpInstruction instruction, void* operands);

struct AsyncCopy {
  void* target;
  // Null for zeros.
  const void* source;
  size_t group;
};

struct AsyncCopies {
  std::vector<AsyncCopy> pending;
  size_t committedGroups = 0;
};

AsyncCopies& ownCopies();

}  // namespace emulation
