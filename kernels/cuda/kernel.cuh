// What every kernel uses: launching, lanes, reductions and faults.
#pragma once

#include <algorithm>
#include <climits>
#include <cmath>

#include "core/arithmetic.h"
#include "core/check.h"
#include "cuda/context.h"
#include "cuda/ptx.cuh"

namespace headshard::cuda {

inline constexpr int kLanes = 32;
inline constexpr int kMostThreads = 256;
inline constexpr unsigned kAllLanes = 0xffffffff;
inline constexpr float kLog2OfE = 1.44269504089f;
inline constexpr float kLogOf2 = 0.69314718056f;

struct Grid {
  int64_t x;
  int64_t y = 1;
  int64_t z = 1;
};

struct Block {
  int threads;
  size_t sharedBytes = 0;
};

template <class... Parameters, class... Arguments>
void launch(Context& context, void (*kernel)(Parameters...), Grid grid, Block block, const Arguments&... arguments) {
  constexpr size_t kSharedBytesUnasked = 48 << 10;
  check(grid.x <= INT_MAX && grid.y <= 65535 && grid.z <= 65535 && block.sharedBytes <= context.gpu.sharedBytesPerBlock,
        "the shape is too large for the GPU");
  if (block.sharedBytes > kSharedBytesUnasked) {
    checkCuda(cudaFuncSetAttribute(kernel, cudaFuncAttributeMaxDynamicSharedMemorySize,
                                   static_cast<int>(context.gpu.sharedBytesPerBlock)));
  }
  cudaLaunchConfig_t config{};
  config.gridDim = dim3(grid.x, grid.y, grid.z);
  config.blockDim = dim3(block.threads);
  config.dynamicSmemBytes = block.sharedBytes;
  config.stream = context.enqueue();
  checkCuda(cudaLaunchKernelEx(&config, kernel, arguments...));
}

// Whole warps, enough for each thread to take `each` of the items.
inline int threadsFor(int64_t items, int each, int most) {
  return std::clamp<int64_t>(roundUp<int64_t>(divideUp<int64_t>(items, each), kLanes), kLanes, most);
}

__device__ inline int threadIndex() { return threadIdx.x; }
__device__ inline int threadCount() { return blockDim.x; }
__device__ inline int laneIndex() { return threadIdx.x % kLanes; }
__device__ inline int warpIndex() { return threadIdx.x / kLanes; }
__device__ inline int warpCount() { return blockDim.x / kLanes; }

template <class T>
__device__ T* sharedArray(size_t byteOffset = 0) {
  return reinterpret_cast<T*>(sharedMemory() + byteOffset);
}

// Returns `condition`. The program's first failure is the one that is kept.
__device__ inline bool require(bool condition, const Faults& faults, Fault fault) {
  if (!condition && atomicCAS(&faults.record->fault, 0, static_cast<int>(fault)) == 0) {
    faults.record->operation = faults.operation;
  }
  return condition;
}

struct Sum {
  template <class T>
  __device__ T operator()(T left, T right) const {
    return left + right;
  }
};

struct Largest {
  __device__ float operator()(float left, float right) const { return fmaxf(left, right); }
  __device__ uint64_t operator()(uint64_t left, uint64_t right) const { return left < right ? right : left; }
};

// Over each run of `Lanes` neighbours, which all get the same bits.
template <int Lanes = kLanes, class T, class Combine>
__device__ T reduceLanes(T value, Combine combine) {
#pragma unroll
  for (int distance = Lanes / 2; distance > 0; distance /= 2) {
    value = combine(value, __shfl_xor_sync(kAllLanes, value, distance));
  }
  return value;
}

// Reductions over a block take this much from the start of its shared memory.
inline constexpr size_t kReductionBytes = kLanes * sizeof(uint64_t);

// Returns each warp's result, good until the block's next reduction.
template <class T, class Combine>
__device__ const T* reduceEachWarp(T value, Combine combine) {
  value = reduceLanes(value, combine);
  T* results = sharedArray<T>();
  __syncthreads();
  if (laneIndex() == 0) results[warpIndex()] = value;
  __syncthreads();
  return results;
}

template <class T, class Combine>
__device__ T reduceBlock(T value, Combine combine) {
  if (warpCount() == 1) return reduceLanes(value, combine);
  const T* results = reduceEachWarp(value, combine);
  value = results[0];
  for (int warp = 1; warp < warpCount(); ++warp) value = combine(value, results[warp]);
  return value;
}

// Orders by value, and among equals puts the lower index above. Zero is below all of them.
__device__ inline uint64_t rankOf(float value, int index) {
  // A GPU's NaN would otherwise rank as high as the ceiling that searches start from.
  const uint32_t bits = __float_as_uint(value != value ? -INFINITY : value == 0 ? 0.0f : value);
  return uint64_t{bits >> 31 ? ~bits : bits | 0x80000000} << 32 | ~static_cast<uint32_t>(index);
}

__device__ inline int indexOfRank(uint64_t rank) { return ~static_cast<uint32_t>(rank); }

__device__ inline float lowBfloat(uint32_t pair) { return __uint_as_float(pair << 16); }
__device__ inline float highBfloat(uint32_t pair) { return __uint_as_float(pair & 0xffff0000); }

// Eight values are a piece: as bfloat16 they fill the widest load.
inline constexpr int kPieceValues = 8;
using Piece = float[kPieceValues];

__device__ inline uint4 toBfloats(const Piece& values) {
  return {packBfloats(values[0], values[1]), packBfloats(values[2], values[3]), packBfloats(values[4], values[5]),
          packBfloats(values[6], values[7])};
}

__device__ inline void storePiece(const Piece& values, uint16_t* target) {
  *reinterpret_cast<uint4*>(target) = toBfloats(values);
}

__device__ inline void storePiece(const Piece& values, float* target) {
  reinterpret_cast<float4*>(target)[0] = {values[0], values[1], values[2], values[3]};
  reinterpret_cast<float4*>(target)[1] = {values[4], values[5], values[6], values[7]};
}

__device__ inline void loadPiece(const float* source, Piece& values) {
#pragma unroll
  for (int half = 0; half < 2; ++half) {
    const float4 four = __ldg(reinterpret_cast<const float4*>(source) + half);
    values[4 * half] = four.x;
    values[4 * half + 1] = four.y;
    values[4 * half + 2] = four.z;
    values[4 * half + 3] = four.w;
  }
}

}  // namespace headshard::cuda
