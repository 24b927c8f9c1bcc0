// Part of lanes.h.
#pragma once

namespace headshard::cpu::HEADSHARD_FORM {

INLINE Floats multiplyAdd(Floats a, Floats b, Floats c) { return _mm512_fmadd_ps(a, b, c); }

INLINE __mmask64 firstBytes(int bytes) { return bytes >= kVectorBytes ? ~0ull : (1ull << bytes) - 1; }

INLINE Words loadPartial(const void* source, int bytes) {
  return Words(_mm512_maskz_loadu_epi8(firstBytes(bytes), source));
}

INLINE void storePartial(void* target, Words value, int bytes) {
  _mm512_mask_storeu_epi8(target, firstBytes(bytes), __m512i(value));
}

INLINE Floats loadFloat16(const void* source) { return _mm512_cvtph_ps(load<__m256i>(source)); }
INLINE Ints loadUnsignedBytes(const void* source) { return Ints(_mm512_cvtepu8_epi32(load<__m128i>(source))); }
INLINE Ints loadSignedBytes(const void* source) { return Ints(_mm512_cvtepi8_epi32(load<__m128i>(source))); }

INLINE void storeBytes(void* target, Ints values) { store(target, _mm512_cvtepi32_epi8(__m512i(values))); }

INLINE int storeWhere(int32_t* target, Ints values, Ints picked) {
  const __mmask16 mask = _mm512_movepi32_mask(__m512i(picked));
  store(target, _mm512_mask_compress_epi32(__m512i(values), mask, __m512i(values)));
  return __builtin_popcount(mask);
}

INLINE Words lookUpNibbles(const uint8_t* table, Words nibbles) {
  return Words(_mm512_shuffle_epi8(_mm512_broadcast_i32x4(load<__m128i>(table)), __m512i(nibbles)));
}

INLINE float sumLanes(Floats values) { return _mm512_reduce_add_ps(values); }
INLINE float largestLane(Floats values) { return _mm512_reduce_max_ps(values); }

INLINE Floats sumQuad(Floats a, Floats b, Floats c, Floats d) {
  const Floats ab = _mm512_unpacklo_ps(a, b) + _mm512_unpackhi_ps(a, b);
  const Floats cd = _mm512_unpacklo_ps(c, d) + _mm512_unpackhi_ps(c, d);
  return _mm512_shuffle_ps(ab, cd, 0x44) + _mm512_shuffle_ps(ab, cd, 0xee);
}

INLINE Floats sumQuads(const Floats* quads) {
  const auto fold = [](Floats a, Floats b) {
    return _mm512_shuffle_f32x4(a, b, 0x88) + _mm512_shuffle_f32x4(a, b, 0xdd);
  };
  return fold(fold(quads[0], quads[1]), fold(quads[2], quads[3]));
}

template <int Bits>
struct ByteDot {
  __m512i sum{};

  INLINE void add(int, Words codes, Words inputs) {
    // With the intrinsic, GCC copies the accumulator around every step.
    asm("vpdpbusd %2, %1, %0" : "+v"(sum) : "v"(codes), "v"(inputs));
  }

  INLINE Ints total() const { return Ints(sum); }
};

}  // namespace headshard::cpu::HEADSHARD_FORM
