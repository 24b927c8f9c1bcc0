// How entries lie in the pages of a pool.
#pragma once

#include <cstddef>
#include <cstdint>

#include "core/arithmetic.h"

namespace headshard {

enum class ElementType { Float32, Bfloat16, Int8, Int32 };

constexpr size_t bytesOf(ElementType type) {
  return type == ElementType::Int8 ? 1 : type == ElementType::Bfloat16 ? 2 : 4;
}

// An int8 entry is a signed byte for each column, padded to an even count, and then a bfloat16 scale for each group of
// columns: their largest magnitude over 127. Rounding the scale leaves that column's byte at 127, so an entry that is
// read and stored again stays the same. The scale is NaN if the group holds a value that is not finite.
inline constexpr int kScaleColumns = 32;
inline constexpr float kLargestByte = 127;
// Smaller scales have too few bits for that, and are stored as 0.
inline constexpr float kSmallestScale = 0x1p-126f;

struct PagePool {
  std::byte* data;
  ElementType type;
  int pageCount;
  int pageEntries;
  int width;

  constexpr size_t scalesOffset() const { return roundUp<size_t>(width, 2); }
  constexpr size_t entryBytes() const {
    if (type == ElementType::Int8) return scalesOffset() + 2 * divideUp<size_t>(width, kScaleColumns);
    return width * bytesOf(type);
  }
  constexpr size_t pageBytes() const { return pageEntries * entryBytes(); }
  constexpr bool holdsSlot(int slot) const { return slot >= 0 && slot < int64_t{pageCount} * pageEntries; }
};

}  // namespace headshard
