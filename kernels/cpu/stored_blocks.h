// Reads GGUF's quantised blocks, 32 values at a time.
#pragma once

#include <cstring>

#include "cpu/weight_layout.h"

namespace headshard::cpu {

struct DecodedBlock {
  uint8_t codes[kBlockColumns];
  // Float16 bits: the scale, and the offset or minimum. For the K types they are the superblock's.
  uint16_t scales[2];
  uint8_t multipliers[2];
};

template <class T>
T loadUnaligned(const uint8_t* bytes) {
  T value;
  std::memcpy(&value, bytes, sizeof value);
  return value;
}

// Value i is the low nibble of byte i, and value i + 16 the high one.
inline void splitNibbles(const uint8_t* __restrict bytes, uint8_t* __restrict codes) {
  for (int index = 0; index < 16; ++index) {
    codes[index] = bytes[index] & 15;
    codes[index + 16] = bytes[index] >> 4;
  }
}

// Bit i of the 4 bytes is the fifth bit of value i.
inline void addFifthBits(const uint8_t* bytes, uint8_t* codes) {
  for (int byte = 0; byte < 4; ++byte) {
    const uint64_t bitPerByte = (bytes[byte] * 0x0101010101010101u) & 0x8040201008040201;
    const uint64_t fifthBits = ((bitPerByte + 0x7f7f7f7f7f7f7f7f) >> 3) & 0x1010101010101010;
    const uint64_t merged = loadUnaligned<uint64_t>(codes + 8 * byte) | fifthBits;
    std::memcpy(codes + 8 * byte, &merged, 8);
  }
}

// Twelve bytes hold eight 6-bit scales and eight 6-bit minimums; the last four of each are split in two.
inline void readSixBitMultipliers(const uint8_t* bytes, int part, uint8_t* multipliers) {
  for (int kind = 0; kind < 2; ++kind) {
    const uint8_t first = bytes[4 * kind + part % 4];
    multipliers[kind] = part < 4 ? first & 63 : ((bytes[part + 4] >> (4 * kind)) & 15) | (first >> 6 << 4);
  }
}

// Block number `block` of a stored row, counted in 32 values.
template <WeightType Type>
DecodedBlock decodeStoredBlock(const uint8_t* row, int block) {
  constexpr int kParts = storedBlock(Type).values / kBlockColumns;
  constexpr BlockLayout kLayout = layoutOf(Type);
  const uint8_t* stored = row + static_cast<size_t>(block / kParts) * storedBlock(Type).bytes;
  const int part = block % kParts;
  DecodedBlock out{};

  if constexpr (Type == WeightType::Q6_K) {
    const uint8_t* low = stored + 64 * (part / 4) + 32 * (part % 2);
    const uint8_t* high = stored + 128 + 32 * (part / 4);
    for (int index = 0; index < kBlockColumns; ++index) {
      out.codes[index] = ((low[index] >> (part & 2 ? 4 : 0)) & 15) | (((high[index] >> (2 * (part % 4))) & 3) << 4);
    }
    std::memcpy(out.multipliers, stored + 192 + 2 * part, 2);
    std::memcpy(out.scales, stored + 208, 2);
  } else if constexpr (kLayout.nested()) {
    std::memcpy(out.scales, stored, 4);
    readSixBitMultipliers(stored + 4, part, out.multipliers);
    const uint8_t* low = stored + (kLayout.bits == 5 ? 48 : 16) + 32 * (part / 2);
    for (int index = 0; index < kBlockColumns; ++index) {
      out.codes[index] = (low[index] >> (4 * (part % 2))) & 15;
      if constexpr (kLayout.bits == 5) out.codes[index] |= ((stored[16 + index] >> part) & 1) << 4;
    }
  } else {
    constexpr int kScaleBytes = kLayout.scaling == Scaling::Affine ? 4 : 2;
    std::memcpy(out.scales, stored, kScaleBytes);
    const uint8_t* codes = stored + kScaleBytes;
    if constexpr (kLayout.bits == 8) {
      for (int index = 0; index < kBlockColumns; ++index) out.codes[index] = codes[index] ^ 0x80;
    } else if constexpr (kLayout.bits == 5) {
      splitNibbles(codes + 4, out.codes);
      addFifthBits(codes, out.codes);
    } else {
      splitNibbles(codes, out.codes);
    }
  }
  return out;
}

}  // namespace headshard::cpu
