// For kernels whose lanes run along an entry's columns, which they read straight from the pages.
#pragma once

#include "cpu/vector/paged_reader.h"

namespace headshard::cpu::HEADSHARD_FORM {

// Rows whose sums fit in the registers together.
inline constexpr int kGroupRows = kLanes == 16 ? 4 : 3;

// Int8 entries are read in place only by whole chunks, which then lie under one scale each.
INLINE bool isWholeChunks(ColumnRange columns) { return (columns.start | columns.count) % kChunkColumns == 0; }

// The order in which `readChunk` gives the columns.
template <class Element>
using ChunkOrder = Elements<std::conditional_t<std::is_same_v<Element, int8_t>, float, Element>>;

template <bool Partial, class Element>
INLINE Chunk readChunk(const Element* entry, size_t scalesOffset, unsigned start, int columns) {
  if constexpr (std::is_same_v<Element, int8_t>) {
    const Floats scale = splatScale(entry + scalesOffset + start / kScaleColumns * 2);
    return {
        {toFloats(loadSignedBytes(entry + start)) * scale, toFloats(loadSignedBytes(entry + start + kLanes)) * scale}};
  } else {
    return Partial ? Elements<Element>::readPartial(entry + start, columns) : Elements<Element>::read(entry + start);
  }
}

// Adds one chunk of four entries' keys to their dot products with each row's query.
template <int Rows, bool Partial, class Element>
INLINE void addKeyChunk(const Element* const* entries, size_t scalesOffset, int start, int columns,
                        const Chunk* queries, int queryStride, Floats (&dots)[Rows][4]) {
  UNROLLED_FOR (entry, 4) {
    const Chunk key = readChunk<Partial>(entries[entry], scalesOffset, start, columns);
    UNROLLED_FOR (half, 2) {
      UNROLLED_FOR (row, Rows) {
        dots[row][entry] = multiplyAdd(key.halves[half], queries[row * queryStride].halves[half], dots[row][entry]);
      }
    }
  }
}

// Prefetches some columns of an entry, and not the others.
class ColumnPrefetch {
 public:
  ColumnPrefetch() = default;
  explicit ColumnPrefetch(const PagedEntries& source)
      : begin_(source.columns.start * bytesOf(source.pool.type)),
        end_(begin_ + source.columns.count * bytesOf(source.pool.type)),
        scales_(source.pool.type == ElementType::Int8 ? source.pool.entryBytes() - 1 : 0) {}

  template <int Count, class Element>
  INLINE void fetch(const Element* const* entries) const {
    for (size_t offset = begin_; offset < end_; offset += 64) fetchAt<Count>(entries, offset);
    fetchAt<Count>(entries, end_ - 1);
    if (scales_) fetchAt<Count>(entries, scales_);
  }

 private:
  // Unless it is inlined, GCC sees that it has no effect and drops the calls.
  template <int Count, class Element>
  static INLINE void fetchAt(const Element* const* entries, size_t offset) {
    UNROLLED_FOR (entry, Count) __builtin_prefetch(reinterpret_cast<const std::byte*>(entries[entry]) + offset, 0, 2);
  }

  size_t begin_;
  size_t end_;
  // The last byte of the scales, or 0 if there are none.
  size_t scales_;
};

}  // namespace headshard::cpu::HEADSHARD_FORM
