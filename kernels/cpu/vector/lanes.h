// The vector types of the form being compiled, and the few operations that need an instruction set's own names.
#pragma once

#include <cstdint>
#include <cstring>

#if defined(__AVX512F__) && !defined(HEADSHARD_PORTABLE)
#define HEADSHARD_LANES 16
#elif defined(__AVX2__) && !defined(HEADSHARD_PORTABLE)
#define HEADSHARD_LANES 8
#else
#define HEADSHARD_LANES 4
#endif

#if HEADSHARD_LANES == 16 && defined(__AVX512BF16__)
#define HEADSHARD_BFLOAT_DOT 1
#else
#define HEADSHARD_BFLOAT_DOT 0
#endif

#if HEADSHARD_LANES > 4
// GCC 12 warns of the undefined vectors that its own header uses.
#pragma GCC diagnostic push
#pragma GCC diagnostic ignored "-Wuninitialized"
#ifndef __clang__
#pragma GCC diagnostic ignored "-Wmaybe-uninitialized"
#endif
#include <immintrin.h>
#pragma GCC diagnostic pop
#elif defined(__aarch64__)
#include <arm_neon.h>
#endif

// Accumulators stay in registers only if the loops over them are unrolled and the helpers inlined.
#define UNROLLED _Pragma("GCC unroll 16")
#define INLINE inline __attribute__((always_inline))

namespace headshard::cpu::HEADSHARD_FORM {

inline constexpr int kLanes = HEADSHARD_LANES;
inline constexpr int kVectorBytes = 4 * kLanes;

using Floats = float __attribute__((vector_size(kVectorBytes)));
using Ints = int32_t __attribute__((vector_size(kVectorBytes)));
using Words = uint32_t __attribute__((vector_size(kVectorBytes)));

template <class T = Floats>
INLINE T load(const void* source) {
  T value;
  std::memcpy(&value, source, sizeof value);
  return value;
}

template <class T>
INLINE void store(void* target, T value) {
  std::memcpy(target, &value, sizeof value);
}

INLINE Floats splat(float value) { return value - Floats{}; }
INLINE Words splatWord(const void* source) { return load<uint32_t>(source) + Words{}; }
INLINE Floats toFloats(Ints values) { return __builtin_convertvector(values, Floats); }

template <class T>
INLINE T larger(T a, T b) {
  return a > b ? a : b;
}

template <class T>
INLINE T smaller(T a, T b) {
  return a < b ? a : b;
}

}  // namespace headshard::cpu::HEADSHARD_FORM

// Each defines:
//   multiplyAdd(a, b, c)     a * b + c
//   loadPartial, storePartial  the first bytes of a vector; the rest loads as zeros
//   loadFloat16, loadUnsignedBytes, loadSignedBytes   one narrow value into each lane
//   storeBytes               each lane as one signed byte
//   lookUpNibbles            each byte, below 16, through a table
//   sumLanes, largestLane
//   sumQuad(a, b, c, d)      in each group of 4 lanes, the group's sums of a, b, c and d
//   sumQuads(quads)          kLanes / 4 such results into one total per lane
//   ByteDot<Bits>            per lane, sums 4 unsigned codes times 4 signed inputs over the steps of a block
#if HEADSHARD_LANES == 16
#include "cpu/vector/lanes_avx512.h"
#elif HEADSHARD_LANES == 8
#include "cpu/vector/lanes_avx2.h"
#else
#include "cpu/vector/lanes_portable.h"
#endif
