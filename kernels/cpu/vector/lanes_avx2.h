// Part of lanes.h.
#pragma once

namespace headshard::cpu::HEADSHARD_FORM {

using Shorts = int16_t __attribute__((vector_size(kVectorBytes)));

INLINE Floats multiplyAdd(Floats a, Floats b, Floats c) { return _mm256_fmadd_ps(a, b, c); }

INLINE Floats loadFloat16(const void* source) { return _mm256_cvtph_ps(load<__m128i>(source)); }

INLINE Ints loadUnsignedBytes(const void* source) {
  return Ints(_mm256_cvtepu8_epi32(_mm_cvtsi64_si128(load<int64_t>(source))));
}

INLINE Ints loadSignedBytes(const void* source) {
  return Ints(_mm256_cvtepi8_epi32(_mm_cvtsi64_si128(load<int64_t>(source))));
}

INLINE void storeBytes(void* target, Ints values) {
  const __m128i shorts =
      _mm_packs_epi32(_mm256_castsi256_si128(__m256i(values)), _mm256_extracti128_si256(__m256i(values), 1));
  store<int64_t>(target, _mm_cvtsi128_si64(_mm_packs_epi16(shorts, shorts)));
}

// For each mask, the lanes that it holds.
struct PickedLanes {
  uint8_t lanes[1 << kLanes][kLanes] = {};

  constexpr PickedLanes() {
    for (int mask = 0; mask < 1 << kLanes; ++mask) {
      for (int lane = 0, count = 0; lane < kLanes; ++lane) {
        if (mask >> lane & 1) lanes[mask][count++] = lane;
      }
    }
  }
};

inline constexpr PickedLanes kPickedLanes;

INLINE int storeWhere(int32_t* target, Ints values, Ints picked) {
  const int mask = _mm256_movemask_ps(__m256(picked));
  store(target, _mm256_permutevar8x32_epi32(__m256i(values), __m256i(loadUnsignedBytes(kPickedLanes.lanes[mask]))));
  return __builtin_popcount(mask);
}

INLINE Words lookUpNibbles(const uint8_t* table, Words nibbles) {
  return Words(_mm256_shuffle_epi8(_mm256_broadcastsi128_si256(load<__m128i>(table)), __m256i(nibbles)));
}

template <class Combine>
INLINE float foldLanes(Floats values, Combine combine) {
  values = combine(values, Floats(_mm256_permute2f128_ps(values, values, 1)));
  values = combine(values, Floats(_mm256_permute_ps(values, 0x4e)));
  return combine(values, Floats(_mm256_permute_ps(values, 0xb1)))[0];
}

INLINE float sumLanes(Floats values) {
  return foldLanes(values, [](Floats a, Floats b) { return a + b; });
}

INLINE float largestLane(Floats values) {
  return foldLanes(values, [](Floats a, Floats b) { return larger(a, b); });
}

INLINE Floats sumQuad(Floats a, Floats b, Floats c, Floats d) {
  return _mm256_hadd_ps(_mm256_hadd_ps(a, b), _mm256_hadd_ps(c, d));
}

INLINE Floats sumQuads(const Floats* quads) {
  return _mm256_permute2f128_ps(quads[0], quads[1], 0x20) + _mm256_permute2f128_ps(quads[0], quads[1], 0x31);
}

INLINE Shorts multiplyBytePairs(Words codes, Words inputs) {
  return Shorts(_mm256_maddubs_epi16(__m256i(codes), __m256i(inputs)));
}

INLINE Ints sumShortPairs(Shorts values) { return Ints(_mm256_madd_epi16(__m256i(values), _mm256_set1_epi16(1))); }

}  // namespace headshard::cpu::HEADSHARD_FORM

#include "cpu/vector/lanes_fallbacks.h"
