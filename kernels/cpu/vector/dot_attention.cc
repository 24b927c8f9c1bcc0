// Attention on the AVX-512 bfloat16 dot product.
#include "cpu/vector/bfloat_pairs.h"
#include "cpu/vector/many_rows.h"

namespace headshard::cpu::HEADSHARD_FORM {
namespace {

// Keys pair neighbouring columns, as they are stored. Values pair neighbouring entries.
template <class Source>
struct PairWords {
  using Element = Source;
  static constexpr int kDepth = 2;

  static INLINE Floats addProduct(Words a, Words b, Floats sum) { return multiplyAddPairs(a, b, sum); }
  static INLINE Words pack(const Floats* terms) { return pairUp(terms[0], terms[1]); }
  static INLINE Words queryWords(Chunk query, int) { return pairColumns(query); }
  static INLINE Chunk restoreValues(Chunk sums) { return Elements<uint16_t>::restore(sums); }

  static INLINE void copyKey(const Element* source, int columns, uint32_t* target) {
    store(target, readColumnPairs(source, columns));
  }

  static INLINE void copyValue(const Element* const* entries, int start, int columns, uint32_t* target) {
    pairEntries(entries, start, columns, target, target + kLanes);
  }
};

double spinPairs(int rounds) {
  return 4 *
         repeatIndependently(rounds, [](Floats x, Floats sum) { return multiplyAddPairs(Words(x), Words(x), sum); });
}

template <class Element, int Vectors>
using Kernel = ManyRows<PairWords<Element>, Vectors>;

}  // namespace

extern constinit const BfloatKernels kBfloatKernels{
    .suits = suitsBfloats,
    .multiply = multiplyBfloats,
    .attention = {runForRows<Kernel, kRowVectors>, kRowVectors * kLanes},
    .attentionFromRows = 8,
    .spin = spinPairs,
};

}  // namespace headshard::cpu::HEADSHARD_FORM
