// Both the AVX-512 dot product and AMX multiply 32-bit words that hold two bfloat16 terms of a sum.
#pragma once

#include "cpu/vector/paged_reader.h"

namespace headshard::cpu::HEADSHARD_FORM {

// Per lane, adds the products of two pairs.
INLINE Floats multiplyAddPairs(Words a, Words b, Floats sum) {
  asm("vdpbf16ps %2, %1, %0" : "+v"(sum) : "v"(a), "v"(b));
  return sum;
}

// The upper halves of `low` and `high`, side by side in each lane.
INLINE Words pairUpperHalves(Words low, Words high) {
  const __m512i upperToLower = _mm512_set4_epi32(0x0f0e, 0x0b0a, 0x0706, 0x0302);
  return Words(_mm512_mask_shuffle_epi8(__m512i(high), 0x3333333333333333, __m512i(low), upperToLower));
}

// Ties round away from zero, which is cheaper than to even.
INLINE Words pairUp(Floats low, Floats high) { return pairUpperHalves(Words(low) + 0x8000, Words(high) + 0x8000); }

// Neighbouring columns of a chunk.
INLINE Words pairColumns(Chunk chunk) { return Words(_mm512_cvtne2ps_pbh(chunk.halves[1], chunk.halves[0])); }

INLINE Words readColumnPairs(const uint16_t* source, int columns) { return loadPartial(source, 2 * columns); }
INLINE Words readColumnPairs(const float* source, int columns) {
  return pairColumns(Elements<float>::readPartial(source, columns));
}

// The same column of two entries. The even columns fill the first vector, as Elements<uint16_t> has them.
template <class Element>
INLINE void pairEntries(const Element* const* entries, int start, int columns, void* even, void* odd) {
  const Words first = readColumnPairs(entries[0] + start, columns),
              second = readColumnPairs(entries[1] + start, columns);
  const __m512i lowerToUpper = _mm512_set4_epi32(0x0d0c0000, 0x09080000, 0x05040000, 0x01000000);
  store(even, _mm512_mask_shuffle_epi8(__m512i(first), 0xcccccccccccccccc, __m512i(second), lowerToUpper));
  store(odd, pairUpperHalves(first, second));
}

void multiplyBfloats(const MatmulTask& task);
bool suitsBfloats(WeightType type, int rows);

}  // namespace headshard::cpu::HEADSHARD_FORM
