// What nvcc gives every kernel.
#pragma once

#include <math.h>

#include <bit>
#include <cstddef>
#include <cstdint>
#include <utility>

#define __global__
#define __device__
#define __grid_constant__
#define __forceinline__ inline
#define __launch_bounds__(...)

struct dim3 {
  dim3(unsigned x = 1, unsigned y = 1, unsigned z = 1) : x(x), y(y), z(z) {}
  unsigned x, y, z;
};

// A GPU faults on a vector that is not aligned, and so does the sanitizer.
struct alignas(8) uint2 {
  uint32_t x, y;
};

struct alignas(16) uint4 {
  uint32_t x, y, z, w;
};

struct alignas(16) float4 {
  float x, y, z, w;
};

extern dim3 threadIdx, blockIdx, blockDim, gridDim;

void __syncthreads(const char* file = __builtin_FILE(), int line = __builtin_LINE());
void __syncwarp();
uint32_t __byte_perm(uint32_t low, uint32_t high, uint32_t selector);

namespace emulation {

uint64_t shuffle(unsigned mask, uint64_t bits, int sourceLane);

}  // namespace emulation

template <class T>
T __shfl_sync(unsigned mask, T value, int sourceLane) {
  using Bits = std::conditional_t<sizeof(T) == 8, uint64_t, uint32_t>;
  return std::bit_cast<T>(static_cast<Bits>(emulation::shuffle(mask, std::bit_cast<Bits>(value), sourceLane)));
}

template <class T>
T __shfl_xor_sync(unsigned mask, T value, int distance) {
  return __shfl_sync(mask, value, threadIdx.x ^ distance);
}

template <class T>
T __ldg(const T* source) {
  return *source;
}

// Threads never run at the same time.
template <class T>
T atomicAdd(T* target, T value) {
  return std::exchange(*target, *target + value);
}

inline int atomicCAS(int* target, int expected, int value) {
  return std::exchange(*target, *target == expected ? value : *target);
}

inline int min(int left, int right) { return left < right ? left : right; }
inline int max(int left, int right) { return left < right ? right : left; }
inline float __uint_as_float(uint32_t bits) { return __builtin_bit_cast(float, bits); }
inline uint32_t __float_as_uint(float value) { return __builtin_bit_cast(uint32_t, value); }
inline unsigned long long __float2ull_ru(float value) { return value > 0 ? ceilf(value) : 0; }
inline int __float2int_rn(float value) { return value == value ? lrintf(value) : 0; }
inline float __fmul_rn(float left, float right) { return left * right; }

inline int __dp4a(int left, int right, int sum) {
  for (int shift = 0; shift < 32; shift += 8)
    sum += static_cast<int8_t>(left >> shift) * static_cast<int8_t>(right >> shift);
  return sum;
}
