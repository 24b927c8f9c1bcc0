// Part of lanes.h, for instruction sets with neither byte masks nor a byte dot product.
#pragma once

namespace headshard::cpu::HEADSHARD_FORM {

INLINE Words loadPartial(const void* source, int bytes) {
  if (bytes >= kVectorBytes) return load<Words>(source);
  Words value{};
  std::memcpy(&value, source, bytes);
  return value;
}

INLINE void storePartial(void* target, Words value, int bytes) {
  if (bytes >= kVectorBytes) return store(target, value);
  std::memcpy(target, &value, bytes);
}

// Sums in 16 bits for as many steps as cannot overflow: 2 * steps * (2^Bits - 1) * 127 < 2^15.
template <int Bits>
struct ByteDot {
  static constexpr int kStepsInShorts = 128 >> Bits;
  Shorts recent{};
  Ints earlier{};

  INLINE void add(int step, Words codes, Words inputs) {
    if (step > 0 && step % kStepsInShorts == 0) {
      earlier = total();
      recent = Shorts{};
    }
    recent += multiplyBytePairs(codes, inputs);
#if HEADSHARD_LANES == 8
    // Stops GCC from regrouping the sum over the steps, which spills every product.
    asm("" : "+x"(recent));
#endif
  }

  INLINE Ints total() const { return earlier + sumShortPairs(recent); }
};

// One pair of full bytes would overflow, so the nibbles are summed apart.
template <>
struct ByteDot<8> {
  ByteDot<4> low, high;

  INLINE void add(int step, Words codes, Words inputs) {
    low.add(step, codes & 0x0f0f0f0f, inputs);
    high.add(step, (codes >> 4) & 0x0f0f0f0f, inputs);
  }

  INLINE Ints total() const { return low.total() + high.total() * 16; }
};

}  // namespace headshard::cpu::HEADSHARD_FORM
