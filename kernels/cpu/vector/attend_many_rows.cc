#include "cpu/vector/many_rows.h"

namespace headshard::cpu::HEADSHARD_FORM {
namespace {

template <class Source>
struct FloatWords {
  using Element = Source;
  static constexpr int kDepth = 1;

  static INLINE Floats addProduct(Words a, Words b, Floats sum) { return multiplyAdd(Floats(a), Floats(b), sum); }
  static INLINE Words pack(const Floats* terms) { return Words(terms[0]); }
  static INLINE Words queryWords(Chunk query, int half) {
    return Words(Elements<Element>::arrange(query).halves[half]);
  }
  static INLINE Chunk restoreValues(Chunk sums) { return Elements<Element>::restore(sums); }

  static INLINE void copyKey(const Element* source, int columns, uint32_t* target) {
    const Chunk chunk = Elements<Element>::readPartial(source, columns);
    store(target, chunk.halves[0]);
    store(target + kLanes, chunk.halves[1]);
  }

  static INLINE void copyValue(const Element* const* entries, int start, int columns, uint32_t* target) {
    copyKey(entries[0] + start, columns, target);
  }
};

template <class Element, int Vectors>
using Kernel = ManyRows<FloatWords<Element>, Vectors>;

}  // namespace

void attendManyRows(const AttentionTask& task) { runForRows<Kernel, kRowVectors>(task); }

}  // namespace headshard::cpu::HEADSHARD_FORM
