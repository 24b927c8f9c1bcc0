// To and from the int8 entries of core/page_pool.h.
#pragma once

#include "cpu/vector/kernels.h"

namespace headshard::cpu::HEADSHARD_FORM {

inline constexpr int kGroupVectors = kScaleColumns / kLanes;

// What this form's kernels read int8 entries as.
#ifdef HEADSHARD_BFLOAT_PRODUCTS
using Widened = uint16_t;

INLINE void storeGroup(uint16_t* target, const Floats (&values)[kGroupVectors]) {
  store(target, _mm512_cvtne2ps_pbh(values[1], values[0]));
}
#else
using Widened = float;
#endif

INLINE void storeGroup(float* target, const Floats (&values)[kGroupVectors]) {
  UNROLLED_FOR (vector, kGroupVectors) store(target + vector * kLanes, values[vector]);
}

INLINE bool readsAsFloats(const PagePool& pool) {
  return pool.type == ElementType::Int8 ? std::is_same_v<Widened, float> : pool.type == ElementType::Float32;
}

// The word that ends with the scale loads straight into every lane.
INLINE Floats splatScale(const void* scale) { return highBfloat(splatWord(static_cast<const std::byte*>(scale) - 2)); }

INLINE void quantizeEntry(const float* source, const PagePool& pool, std::byte* slot) {
  const int codeBytes = pool.scalesOffset();
  for (int start = 0; start < pool.width; start += kScaleColumns) {
    Floats values[kGroupVectors], largest{}, notFinite{};
    UNROLLED_FOR (vector, kGroupVectors) {
      const int column = start + vector * kLanes;
      values[vector] = loadFloats(source + column, larger(pool.width - column, 0));
      largest = larger(largest, Floats(Words(values[vector]) & 0x7fffffff));
      notFinite = multiplyAdd(values[vector], Floats{}, notFinite);
    }
    float scale = highBfloat(roundToBfloat(splat(largestLane(largest) / kLargestByte)))[0];
    if (scale < kSmallestScale) scale = 0;
    if (sumLanes(notFinite) != 0) scale = __builtin_nanf("");
    std::byte codes[kScaleColumns] = {};
    for (int vector = 0; scale > 0 && vector < kGroupVectors; ++vector) {
      const Floats shifted = values[vector] / scale + kRoundingShift;
      storeBytes(codes + vector * kLanes, Ints(Words(shifted) - Words(splat(kRoundingShift))));
    }
    std::memcpy(slot + start, codes, smaller(kScaleColumns, codeBytes - start));
    store<uint16_t>(slot + codeBytes + start / kScaleColumns * 2, load<uint32_t>(&scale) >> 16);
  }
}

template <class Element>
INLINE void widenGroup(const std::byte* codes, const std::byte* scale, Element* target) {
  const Floats factor = splatScale(scale);
  Floats values[kGroupVectors];
  UNROLLED_FOR (vector, kGroupVectors) values[vector] = toFloats(loadSignedBytes(codes + vector * kLanes)) * factor;
  storeGroup(target, values);
}

template <class Element>
__attribute__((noinline)) void widenShortGroup(const std::byte* codes, int count, const std::byte* scale,
                                               Element* target) {
  std::byte padded[kScaleColumns] = {};
  Element values[kScaleColumns];
  std::memcpy(padded, codes, count);
  widenGroup(padded, scale, values);
  std::memcpy(target, values, count * sizeof(Element));
}

// Writes the groups that hold `columns` to their places in a whole entry at `target`.
template <class Element>
INLINE void widenEntry(const std::byte* slot, const PagePool pool, ColumnRange columns, Element* target) {
  const int end = columns.start + columns.count, wholeEnd = smaller(end, pool.width / kScaleColumns * kScaleColumns);
  const std::byte* scale = slot + pool.scalesOffset() + columns.start / kScaleColumns * 2;
  int start = columns.start / kScaleColumns * kScaleColumns;
  for (; start < wholeEnd; start += kScaleColumns, scale += 2) widenGroup(slot + start, scale, target + start);
  if (start < end) [[unlikely]]
    widenShortGroup(slot + start, pool.width - start, scale, target + start);
}

// Widens the first `count` entries into `tile`, and points all `padded` of them there.
inline __attribute__((noinline)) void widenEntries(const PagePool pool, ColumnRange columns, int count, int padded,
                                                   const Widened** entries, std::byte* tile) {
  Widened* target = reinterpret_cast<Widened*>(tile);
  for (int index = 0; index < count; ++index, target += pool.width) {
    widenEntry(reinterpret_cast<const std::byte*>(entries[index]), pool, columns, target);
    entries[index] = target;
  }
  for (int index = count; index < padded; ++index) entries[index] = entries[count - 1];
}

}  // namespace headshard::cpu::HEADSHARD_FORM
