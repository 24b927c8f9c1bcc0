#pragma once

#include <algorithm>

#include "core/arithmetic.h"
#include "core/check.h"
#include "core/operations.h"

namespace headshard::cpu {

struct Visible {
  int begin;
  int end;
};

inline Visible visibleEntries(const RowRecord& row, int length) {
  const int end = std::max(length - row.hiddenEntries, 0);
  return {std::max(end - row.visibleEntries, 0), end};
}

// Reads a step's page directory. Everything that it hands out has been checked against the pool and the batch.
class DirectoryReader {
 public:
  DirectoryReader(const PageDirectory& directory, int rows)
      : words_(directory.words),
        rowsOffset_(directory.rowsOffset),
        sequences_(records<SequenceRecord>(directory.sequencesOffset, directory.sequenceCount)) {
    int64_t nextRow = 0;
    for (const SequenceRecord& sequence : sequences_) {
      check(sequence.firstRow >= nextRow && sequence.rowCount > 0, "the sequences do not follow one another");
      nextRow = int64_t{sequence.firstRow} + sequence.rowCount;
      check(nextRow <= rows, "a sequence lies outside the batch");
      for (const RowRecord& row : records<RowRecord>(rowsOffset_, nextRow).subspan(sequence.firstRow)) {
        check(row.hiddenEntries >= 0 && row.visibleEntries >= 0, "a row is malformed");
      }
    }
  }

  struct List {
    std::span<const int32_t> pages;
    int length;
    int biasedEntries;
    int releasedEntries;
  };

  std::span<const SequenceRecord> sequences() const { return sequences_; }
  const RowRecord& row(int index) const {
    return reinterpret_cast<const RowRecord*>(words_.data() + rowsOffset_)[index];
  }

  // Only the pages of the newest entries are checked, and may be used.
  List list(const SequenceRecord& sequence, const CacheLists& cache, int head, int newestEntries = INT32_MAX) const {
    const ListRecord& list =
        records<ListRecord>(sequence.listsOffset, int64_t{cache.first} + cache.count)[cache.first + head];
    check(list.length >= 0 && list.biasedEntries >= 0, "a page list has a negative length");
    const auto pages = records<int32_t>(list.pagesOffset, divideUp<int64_t>(list.length, cache.pool.pageEntries));
    checkPages(pages.subspan(std::max(list.length - newestEntries, 0) / cache.pool.pageEntries), cache.pool);
    return {pages, list.length, std::min(list.biasedEntries, list.length), list.releasedEntries};
  }

  static void checkPages(std::span<const int32_t> pages, const PagePool& pool) {
    const uint32_t pageCount = pool.pageCount;
    bool outside = false;
    for (const uint32_t page : pages) outside |= page >= pageCount;
    check(!outside, "a page lies outside the pool");
  }

 private:
  template <class Record>
  std::span<const Record> records(int64_t offset, int64_t count) const {
    check(offset >= 0 && offset + count * (sizeof(Record) / sizeof(int32_t)) <= words_.size(),
          "a record lies outside the page directory");
    return {reinterpret_cast<const Record*>(words_.data() + offset), static_cast<size_t>(count)};
  }

  std::span<const int32_t> words_;
  int rowsOffset_;
  std::span<const SequenceRecord> sequences_;
};

inline std::byte* slotOf(const PagePool& pool, const DirectoryReader::List& list, int entry) {
  return pool.data + list.pages[entry / pool.pageEntries] * pool.pageBytes() +
         entry % pool.pageEntries * pool.entryBytes();
}

}  // namespace headshard::cpu
