#pragma once

#include <type_traits>

#include "cpu/vector/lanes.h"

namespace headshard::cpu::HEADSHARD_FORM {

inline constexpr float kLog2OfE = 1.44269504089f;
inline constexpr float kLogOf2 = 0.69314718056f;
inline constexpr float kInfinity = __builtin_inff();
// Adding 1.5 * 2^23 rounds a small float to a whole number, which is left in the low bits.
inline constexpr float kRoundingShift = 12582912.0f;

INLINE Ints laneIndices() {
  Ints indices;
  UNROLLED_FOR (lane, kLanes) indices[lane] = lane;
  return indices;
}

INLINE Floats loadFloats(const float* source, int count) {
  return Floats(loadPartial(source, 4 * smaller(count, kLanes)));
}
INLINE void storeFloats(float* target, Floats value, int count) {
  storePartial(target, Words(value), 4 * smaller(count, kLanes));
}

// 2^x for x up to 127, within 2e-7; exactly 0 from -127 down, which is what makes a masked entry vanish.
INLINE Floats powerOfTwo(Floats x) {
  x = larger(splat(-127), x);
  const Floats shifted = x + (kRoundingShift + 127);
  const Floats fraction = x - (shifted - (kRoundingShift + 127));
  Floats power = splat(1.3400432e-3f);
  power = multiplyAdd(power, fraction, splat(9.6760365e-3f));
  power = multiplyAdd(power, fraction, splat(5.5503272e-2f));
  power = multiplyAdd(power, fraction, splat(0.24022107f));
  power = multiplyAdd(power, fraction, splat(0.69314719f));
  power = multiplyAdd(power, fraction, splat(1.0f));
  return power * Floats(Words(shifted) << 23);
}

// The nearest bfloat16 of each lane, in the lane's upper half. The lower half is left over.
INLINE Words roundToBfloat(Floats values) {
  const Words bits = Words(values);
  return bits + 0x7fff + ((bits >> 16) & 1);
}

INLINE Floats lowBfloat(Words pairs) { return Floats(pairs << 16); }
INLINE Floats highBfloat(Words pairs) { return Floats(pairs & 0xffff0000); }

// Repeats `step` on enough independent sums to fill the pipelines, and returns how many lanes it stepped.
template <class Step>
INLINE double repeatIndependently(int rounds, Step step) {
  constexpr int kSums = 12;
  volatile float opaque = 0.5f;
  const Floats operand = splat(opaque);
  Floats sums[kSums];
  UNROLLED_FOR (sum, kSums) sums[sum] = splat(opaque);
  for (int round = 0; round < rounds; ++round) {
    UNROLLED_FOR (sum, kSums) sums[sum] = step(operand, sums[sum]);
  }
  UNROLLED_FOR (sum, kSums) opaque = sumLanes(sums[sum]);
  return static_cast<double>(rounds) * kSums * kLanes;
}

template <int Value>
using Constant = std::integral_constant<int, Value>;

// Calls visit(index, lanes) over [0, count); whole vectors get a constant lane count, so their masks fold away.
template <class Visit>
INLINE void forEachVector(int count, const Visit& visit) {
  int index = 0;
  for (; index + kLanes <= count; index += kLanes) visit(index, Constant<kLanes>{});
  if (index < count) visit(index, count - index);
}

// Calls visit(Constant<count>{}) for a count from 1 to Most.
template <int Most, class Visit>
INLINE void withCount(int count, const Visit& visit) {
  if constexpr (Most > 1) {
    if (count < Most) return withCount<Most - 1>(count, visit);
  }
  visit(Constant<Most>{});
}

}  // namespace headshard::cpu::HEADSHARD_FORM
