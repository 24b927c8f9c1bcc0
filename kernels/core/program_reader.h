#pragma once

#include <bit>

#include "core/check.h"
#include "core/resources.h"

namespace headshard {

// Reads the arguments that kernels/program-writer.ts wrote, and checks that each lies inside its buffer.
class ProgramReader {
 public:
  ProgramReader(std::span<const int32_t> words, const Resources& resources) : words_(words), resources_(resources) {}

  bool done() const { return next_ == words_.size(); }

  int count() {
    const int32_t value = word();
    check(value >= 0, "a count or offset is negative");
    return value;
  }

  float real() { return std::bit_cast<float>(word()); }

  const Matrix& matrix() { return resources_.matrix(count()); }

  View view(int rows) {
    const Buffer& source = buffer(ElementType::Float32);
    const size_t offset = count(), rowStride = count(), headStride = count();
    const int heads = count(), width = count();
    check(rows > 0 && heads > 0 && width > 0, "a view is empty");
    check(offset + (rows - 1) * rowStride + (heads - 1) * headStride + width <= source.length,
          "a view runs past the end of its buffer");
    return {reinterpret_cast<float*>(source.memory->data()) + offset, rowStride, headStride, rows, heads, width};
  }

  View flatView(int rows) {
    const View flat = view(rows);
    check(flat.heads == 1, "the operation takes a view with one head");
    return flat;
  }

  View contiguousView(int rows) {
    const View flat = flatView(rows);
    check(flat.rowStride == static_cast<size_t>(flat.width), "the rows must be contiguous");
    return flat;
  }

  View viewLike(const View& other) {
    const View same = view(other.rows);
    check(same.heads == other.heads && same.width == other.width, "two views differ in shape");
    return same;
  }

  // A whole integer buffer, seen as records.
  template <class Record>
  std::span<Record> records() {
    const Buffer& source = buffer(ElementType::Int32);
    return {reinterpret_cast<Record*>(source.memory->data()), source.bytes() / sizeof(Record)};
  }

  template <class Record>
  Record* records(size_t first, size_t needed) {
    const std::span<Record> all = records<Record>();
    check(first + needed <= all.size(), "a buffer holds too few records");
    return all.data() + first;
  }

  ColumnRange columns(int width) {
    const ColumnRange range{count(), count()};
    check(range.count <= width - range.start, "a range of columns runs past the end of the row");
    return range;
  }

  PageDirectory directory() { return {records<const int32_t>(), count(), count(), count()}; }

  PagePool pool() {
    const Buffer& pages = resources_.buffer(count());
    const int pageEntries = count(), width = count();
    check(pages.type != ElementType::Int32 && pageEntries > 0 && width > 0, "the page pool is malformed");
    PagePool found{pages.memory->data(), pages.type, 0, pageEntries, width};
    const size_t pageCount = pages.bytes() / pageEntries / found.entryBytes();
    check(pageCount <= INT32_MAX, "the pool has too many pages");
    found.pageCount = pageCount;
    return found;
  }

  CacheLists cacheLists() {
    const CacheLists lists{pool(), count(), count()};
    check(lists.count > 0, "a cache has no heads");
    return lists;
  }

  CachedColumns cachedColumns() {
    const CacheLists cache = cacheLists();
    return {cache, columns(cache.pool.width)};
  }

  // Returns how many parts there are.
  int keyParts(int rows, KeyPart (&parts)[kMaxKeyParts]) {
    const int partCount = count();
    check(partCount >= 1 && partCount <= kMaxKeyParts, "a key has one or two parts");
    for (KeyPart& part : std::span(parts, partCount)) {
      part = {view(rows), cachedColumns()};
      check(part.queries.heads == parts[0].queries.heads, "the output does not fit the queries");
      check(part.queries.width == part.keys.columns.count, "queries and keys differ in width");
    }
    return partCount;
  }

  View perHead(int rows, int heads) {
    const View single = view(rows);
    check(single.heads == heads && single.width == 1, "a view must have one value per head");
    return single;
  }

  View perHeadOf(const View& other) { return perHead(other.rows, other.heads); }

 private:
  int32_t word() {
    check(next_ < words_.size(), "the program is cut short");
    return words_[next_++];
  }

  const Buffer& buffer(ElementType type) {
    const Buffer& found = resources_.buffer(count());
    check(found.type == type, "a buffer has the wrong element type");
    return found;
  }

  std::span<const int32_t> words_;
  const Resources& resources_;
  size_t next_ = 0;
};

}  // namespace headshard
