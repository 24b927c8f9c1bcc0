// Everything that only a GPU can do. test/emulation has a file of the same name that takes this one's place.
// Lane layouts are those of the PTX manual, with g = lane / 4 and t = lane % 4.
#pragma once

#include <cstddef>
#include <cstdint>

namespace headshard::cuda {

// The block's dynamic shared memory, aligned to 16 bytes. Kernels have no other.
__device__ inline std::byte* sharedMemory() {
  extern __shared__ uint4 dynamicShared[];
  return reinterpret_cast<std::byte*>(dynamicShared);
}

__device__ inline uint32_t sharedAddress(const void* pointer) {
  return static_cast<uint32_t>(__cvta_generic_to_shared(pointer));
}

__device__ inline uint32_t packBfloats(float low, float high) {
  uint32_t pair;
  asm("cvt.rn.bf16x2.f32 %0, %1, %2;" : "=r"(pair) : "f"(high), "f"(low));
  return pair;
}

__device__ inline float fromFloat16(uint16_t bits) {
  float value;
  asm("cvt.f32.f16 %0, %1;" : "=f"(value) : "h"(bits));
  return value;
}

__device__ inline float powerOfTwo(float exponent) {
  float power;
  asm("ex2.approx.ftz.f32 %0, %1;" : "=f"(power) : "f"(exponent));
  return power;
}

// sums (16 x 8) += a (16 x 16) * b (16 x 8), on pairs of bfloat16.
//   a     [g][2t], [g + 8][2t], [g][2t + 8], [g + 8][2t + 8], each with the next column
//   b     [2t][g] and [2t + 8][g], each with the next row
//   sums  [g][2t], [g][2t + 1], [g + 8][2t], [g + 8][2t + 1]
__device__ inline void multiplyTiles(float (&sums)[4], uint4 a, uint32_t b0, uint32_t b1) {
  asm volatile(
      "mma.sync.aligned.m16n8k16.row.col.f32.bf16.bf16.f32 {%0, %1, %2, %3}, {%4, %5, %6, %7}, {%8, %9}, "
      "{%0, %1, %2, %3};"
      : "+f"(sums[0]), "+f"(sums[1]), "+f"(sums[2]), "+f"(sums[3])
      : "r"(a.x), "r"(a.y), "r"(a.z), "r"(a.w), "r"(b0), "r"(b1));
}

// Four 8 x 8 matrices from shared memory. Lane 8m + r names row r of matrix m, and gets [g][2t], [g][2t + 1] of each.
__device__ inline uint4 loadMatrices(const uint16_t* row) {
  uint4 pairs;
  asm volatile("ldmatrix.sync.aligned.m8n8.x4.shared.b16 {%0, %1, %2, %3}, [%4];"
               : "=r"(pairs.x), "=r"(pairs.y), "=r"(pairs.z), "=r"(pairs.w)
               : "r"(sharedAddress(row))
               : "memory");
  return pairs;
}

// The same, but a lane gets [2t][g] and [2t + 1][g].
__device__ inline uint4 loadMatricesTransposed(const uint16_t* row) {
  uint4 pairs;
  asm volatile("ldmatrix.sync.aligned.m8n8.x4.trans.shared.b16 {%0, %1, %2, %3}, [%4];"
               : "=r"(pairs.x), "=r"(pairs.y), "=r"(pairs.z), "=r"(pairs.w)
               : "r"(sharedAddress(row))
               : "memory");
  return pairs;
}

// Starts a copy of 16 aligned bytes into shared memory, or of zeros unless `present`.
__device__ inline void copyAsync(void* target, const void* source, bool present) {
  asm volatile("cp.async.cg.shared.global [%0], [%1], 16, %2;"
               :
               : "r"(sharedAddress(target)), "l"(__cvta_generic_to_global(source)), "r"(present ? 16 : 0)
               : "memory");
}

// Makes a group of this thread's copies since the last one.
__device__ inline void commitCopies() { asm volatile("cp.async.commit_group;" ::: "memory"); }

// Waits for all of this thread's groups but the newest few.
template <int Pending>
__device__ inline void awaitCopies() {
  asm volatile("cp.async.wait_group %0;" : : "n"(Pending) : "memory");
}

}  // namespace headshard::cuda
