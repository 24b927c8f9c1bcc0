// Part of lanes.h: 128-bit vectors as the compiler provides them on any processor.
#pragma once

namespace headshard::cpu::HEADSHARD_FORM {

using Shorts = int16_t __attribute__((vector_size(kVectorBytes)));
using UnsignedShorts = uint16_t __attribute__((vector_size(kVectorBytes)));

INLINE Floats multiplyAdd(Floats a, Floats b, Floats c) {
#if defined(__aarch64__)
  return Floats(vfmaq_f32(float32x4_t(c), float32x4_t(a), float32x4_t(b)));
#else
  return a * b + c;
#endif
}

template <class Narrow>
INLINE Ints widen(const void* source) {
  Narrow narrow[kLanes];
  std::memcpy(narrow, source, sizeof narrow);
  return Ints{narrow[0], narrow[1], narrow[2], narrow[3]};
}

INLINE Ints loadUnsignedBytes(const void* source) { return widen<uint8_t>(source); }
INLINE Ints loadSignedBytes(const void* source) { return widen<int8_t>(source); }

INLINE Floats loadFloat16(const void* source) {
#if defined(__aarch64__)
  return Floats(vcvt_f32_f16(load<float16x4_t>(source)));
#else
  const Ints bits = widen<uint16_t>(source), magnitude = bits & 0x7fff;
  const Ints normal = (magnitude << 13) + (112 << 23) + ((magnitude >= 0x7c00) & (112 << 23));
  const Ints subnormal = Ints(toFloats(magnitude) * 0x1p-24f);
  return Floats(Words(magnitude < 0x400 ? subnormal : normal) | (Words(bits & 0x8000) << 16));
#endif
}

INLINE void storeBytes(void* target, Ints values) {
  for (int lane = 0; lane < kLanes; ++lane) static_cast<int8_t*>(target)[lane] = values[lane];
}

INLINE int storeWhere(int32_t* target, Ints values, Ints picked) {
  int count = 0;
  UNROLLED_FOR (lane, kLanes) {
    target[count] = values[lane];
    count -= picked[lane];
  }
  return count;
}

INLINE Words lookUpNibbles(const uint8_t* table, Words nibbles) {
#if defined(__aarch64__)
  return Words(vqtbl1q_u8(vld1q_u8(table), uint8x16_t(nibbles)));
#else
  uint8_t bytes[kVectorBytes];
  store(bytes, nibbles);
  for (uint8_t& byte : bytes) byte = table[byte];
  return load<Words>(bytes);
#endif
}

INLINE float sumLanes(Floats values) { return (values[0] + values[2]) + (values[1] + values[3]); }
INLINE float largestLane(Floats values) { return larger(larger(values[0], values[2]), larger(values[1], values[3])); }

INLINE Floats sumQuad(Floats a, Floats b, Floats c, Floats d) {
  const auto fold = [](Floats x, Floats y) { return Floats{x[0], x[2], y[0], y[2]} + Floats{x[1], x[3], y[1], y[3]}; };
  return fold(fold(a, b), fold(c, d));
}

INLINE Floats sumQuads(const Floats* quads) { return quads[0]; }

INLINE Shorts multiplyBytePairs(Words codes, Words inputs) {
  const UnsignedShorts pairs = UnsignedShorts(codes);
  return Shorts(pairs & 0xff) * (Shorts(UnsignedShorts(inputs) << 8) >> 8) + Shorts(pairs >> 8) * (Shorts(inputs) >> 8);
}

INLINE Ints sumShortPairs(Shorts values) { return (Ints(Words(values) << 16) >> 16) + (Ints(values) >> 16); }

}  // namespace headshard::cpu::HEADSHARD_FORM

#include "cpu/vector/lanes_fallbacks.h"
