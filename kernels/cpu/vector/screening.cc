// Screening on the byte dot product, whose first operand is unsigned.
#include "cpu/vector/screening.h"

namespace headshard::cpu::HEADSHARD_FORM {
namespace {

template <int Bits>
struct ByteDots {
  static constexpr int kZero = 1 << (Bits - 1);
  static constexpr int kKeys = kLanes == 16 || Bits == 4 ? 4 : 2;
  static constexpr int kSteps = 8;

  template <int Vectors>
  static INLINE void multiply(const int8_t* keys, size_t keyStride, int width, const Words* rows, size_t rowStride,
                              Ints (&products)[kKeys][Vectors]) {
    ByteDot<Bits> dots[kKeys][Vectors];
    for (unsigned first = 0; 4 * first < static_cast<unsigned>(width); first += kSteps) {
      UNROLLED_FOR (step, kSteps) {
        Words codes[Vectors];
        UNROLLED_FOR (vector, Vectors) codes[vector] = rows[vector];
        UNROLLED_FOR (key, kKeys) {
          const Words four = splatWord(keys + key * keyStride);
          // Each round of steps begins by moving any short sums to the long ones.
          UNROLLED_FOR (vector, Vectors) dots[key][vector].add(kSteps + step, codes[vector], four);
        }
        keys += 4;
        rows += rowStride;
      }
    }
    UNROLLED_FOR (key, kKeys) {
      UNROLLED_FOR (vector, Vectors) products[key][vector] = dots[key][vector].total();
    }
  }
};

#if HEADSHARD_LANES == 8
// Moving a key's signs to the rows leaves it unsigned, and two products of magnitudes up to 127 fit in 16 bits.
struct WideDots {
  static constexpr int kZero = 0;
  static constexpr int kKeys = 4;

  template <int Vectors>
  static INLINE void multiply(const int8_t* keys, size_t keyStride, int width, const Words* rows, size_t rowStride,
                              Ints (&products)[kKeys][Vectors]) {
    Ints sums[kKeys][Vectors] = {};
    for (int column = 0; column < width; column += 4, rows += rowStride) {
      UNROLLED_FOR (key, kKeys) {
        const __m256i four = __m256i(splatWord(keys + key * keyStride + column));
        UNROLLED_FOR (vector, Vectors) {
          const Words flipped = Words(_mm256_sign_epi8(__m256i(rows[vector]), four));
          sums[key][vector] += sumShortPairs(multiplyBytePairs(Words(_mm256_abs_epi8(four)), flipped));
          // Stops GCC from copying the sums around every step.
          asm("" : "+x"(sums[key][vector]));
        }
      }
    }
    UNROLLED_FOR (key, kKeys) {
      UNROLLED_FOR (vector, Vectors) products[key][vector] = sums[key][vector];
    }
  }
};
#else
using WideDots = ByteDots<8>;
#endif

// Without a byte dot product, nibbles cost half as much.
template <class Visit>
void withDots(int bits, const Visit& visit) {
  if constexpr (kLanes < 16) {
    if (bits <= 4) return visit(ByteDots<4>{});
  }
  visit(WideDots{});
}

}  // namespace

void quantizeQueries(const Screening& screening, const ScreenedQueries& queries, int unit) {
  withDots(screening.bits, [&](auto dots) { quantizeUnit(screening, queries, unit, dots.kZero); });
}

void screenKeys(const Screening& screening, const ScreenedQueries& queries, int firstBlock, int blocks,
                const ScreenSpace& space) {
  withDots(screening.bits,
           [&](auto dots) { KeyScreen<decltype(dots)>(screening, queries, space).run(firstBlock, blocks); });
}

}  // namespace headshard::cpu::HEADSHARD_FORM
