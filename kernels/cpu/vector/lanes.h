// The vector types of the form being compiled, and the few operations that need an instruction set's own names.
#pragma once

#include <cstdint>
#include <cstring>
#include <utility>

#if defined(__AVX512F__) && !defined(HEADSHARD_PORTABLE)
#define HEADSHARD_LANES 16
#elif defined(__AVX2__) && !defined(HEADSHARD_PORTABLE)
#define HEADSHARD_LANES 8
#else
#define HEADSHARD_LANES 4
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
#define UNROLLED_FOR(index, count) _Pragma("GCC unroll 16") for (int index = 0; index < (count); ++index)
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

// Lane i of the result is lane source(i) of a and b laid end to end.
template <class Source, int... Lane>
INLINE Words shuffle(Words a, Words b, Source, std::integer_sequence<int, Lane...>) {
#if defined(__clang__)
  return __builtin_shufflevector(a, b, Source{}(Lane)...);
#else
  return __builtin_shuffle(a, b, Ints{Source{}(Lane)...});
#endif
}

// The first or second half of a0 b0 a1 b1 ...
template <int Half>
INLINE Words interleave(Words a, Words b) {
  return shuffle(
      a, b, [](int lane) { return lane % 2 * kLanes + Half * kLanes / 2 + lane / 2; },
      std::make_integer_sequence<int, kLanes>{});
}

// The even or the odd lanes of a and b.
template <int Parity>
INLINE Words everyOther(Words a, Words b) {
  return shuffle(a, b, [](int lane) { return 2 * lane + Parity; }, std::make_integer_sequence<int, kLanes>{});
}

INLINE void transpose(Words (&square)[kLanes]) {
  UNROLLED_FOR (round, kLanes == 16 ? 4 : kLanes == 8 ? 3 : 2) {
    Words next[kLanes];
    UNROLLED_FOR (row, kLanes / 2) {
      next[2 * row] = interleave<0>(square[row], square[row + kLanes / 2]);
      next[2 * row + 1] = interleave<1>(square[row], square[row + kLanes / 2]);
    }
    UNROLLED_FOR (row, kLanes) square[row] = next[row];
  }
}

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
//   storeWhere               the lanes that a comparison picked, end to end, and then anything up to a whole vector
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
