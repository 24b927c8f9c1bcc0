#pragma once

#include "cuda/kernel.cuh"

namespace headshard::cuda {

// Keeps sums of entry numbers far from overflow.
inline constexpr int kMostEntries = 1 << 29;

struct EntryRange {
  int begin;
  int end;

  constexpr bool holds(int entry) const { return entry >= begin && entry < end; }
};

__device__ inline EntryRange visibleTo(const RowRecord& row, int length) {
  const int end = max(length - row.hiddenEntries, 0);
  return {max(end - row.visibleEntries, 0), end};
}

// Reads a step's page directory on the GPU. A read that returns false or null has reported why.
class DirectoryReader {
 public:
  DirectoryReader(const PageDirectory& directory, int rows, const Faults& faults)
      : faults(faults),
        words_(directory.words.data()),
        wordCount_(directory.words.size()),
        sequencesOffset_(directory.sequencesOffset),
        sequenceCount_(directory.sequenceCount),
        rowsOffset_(directory.rowsOffset),
        rows_(rows) {
    check(holds<SequenceRecord>(sequencesOffset_, sequenceCount_), "a record lies outside the page directory");
  }

  // Shares the sequences among a grid's threads, so that one which a search would pass over is still checked.
  __device__ void checkSequences() const {
    SequenceRecord sequence;
    const int64_t threads = int64_t{gridDim.x} * threadCount();
    for (int64_t index = int64_t{blockIdx.x} * threadCount() + threadIndex(); index < sequenceCount_;
         index += threads) {
      readSequence(index, sequence);
    }
  }

  // The last sequence for which startOf(index, firstRow) is at most `position`, or else the first.
  template <class StartOf>
  __device__ int findSequence(int64_t position, StartOf startOf) const {
    int found = 0;
    for (int end = sequenceCount_; end - found > 1;) {
      const int middle = (found + end) / 2;
      if (startOf(middle, record<SequenceRecord>(sequencesOffset_, middle).firstRow) <= position) {
        found = middle;
      } else {
        end = middle;
      }
    }
    return found;
  }

  __device__ bool readSequence(int index, SequenceRecord& sequence) const {
    sequence = record<SequenceRecord>(sequencesOffset_, index);
    const int64_t earliest = index > 0 ? endOf(record<SequenceRecord>(sequencesOffset_, index - 1)) : 0;
    const bool follows = sequence.firstRow >= 0 && sequence.firstRow >= earliest && sequence.rowCount > 0;
    return require(follows, faults, Fault::SequencesOutOfOrder) &&
           require(endOf(sequence) <= rows_, faults, Fault::SequenceOutsideBatch) &&
           require(holds<RowRecord>(rowsOffset_, endOf(sequence)), faults, Fault::RecordOutsideDirectory);
  }

  // For a row of a sequence that was read.
  __device__ RowRecord row(int index) const { return record<RowRecord>(rowsOffset_, index); }

  __device__ bool readRow(int index, RowRecord& found) const {
    found = row(index);
    return require(found.hiddenEntries >= 0 && found.visibleEntries >= 0, faults, Fault::MalformedRow);
  }

  __device__ bool readList(const SequenceRecord& sequence, const CacheLists& cache, int head, ListRecord& list) const {
    const bool listed = holds<ListRecord>(sequence.listsOffset, int64_t{cache.first} + cache.count);
    if (!require(listed, faults, Fault::RecordOutsideDirectory)) return false;
    list = record<ListRecord>(sequence.listsOffset, cache.first + head);
    if (!require(list.length >= 0 && list.biasedEntries >= 0, faults, Fault::NegativeLength)) return false;
    const unsigned pages = divideUp<unsigned>(list.length, cache.pool.pageEntries);
    return require(list.length <= kMostEntries && holds<int32_t>(list.pagesOffset, pages), faults,
                   Fault::RecordOutsideDirectory);
  }

  // For an entry of a list that was read. It is a step of its own so that the load can start early.
  __device__ int pageOf(const PagePool& pool, int pagesOffset, int entry) const {
    return __ldg(words_ + pagesOffset + entry / pool.pageEntries);
  }

  __device__ std::byte* slotIn(const PagePool& pool, int page, int entry) const {
    if (!require(page >= 0 && page < pool.pageCount, faults, Fault::PageOutsidePool)) return nullptr;
    return pool.data + page * pool.pageBytes() + entry % pool.pageEntries * pool.entryBytes();
  }

  __device__ std::byte* slotOf(const PagePool& pool, int pagesOffset, int entry) const {
    return slotIn(pool, pageOf(pool, pagesOffset, entry), entry);
  }

  Faults faults;

 private:
  static constexpr int64_t endOf(const SequenceRecord& sequence) {
    return int64_t{sequence.firstRow} + sequence.rowCount;
  }

  template <class Record>
  constexpr bool holds(int64_t offset, int64_t count) const {
    return offset >= 0 && offset + count * int64_t{sizeof(Record) / sizeof(int32_t)} <= wordCount_;
  }

  template <class Record>
  __device__ Record record(int offset, int index) const {
    return reinterpret_cast<const Record*>(words_ + offset)[index];
  }

  const int32_t* words_;
  int64_t wordCount_;
  int sequencesOffset_;
  int sequenceCount_;
  int rowsOffset_;
  int rows_;
};

__device__ inline float valueIn(const std::byte* slot, const PagePool& pool, int column) {
  if (pool.type == ElementType::Float32) return reinterpret_cast<const float*>(slot)[column];
  if (pool.type == ElementType::Bfloat16) return lowBfloat(reinterpret_cast<const uint16_t*>(slot)[column]);
  const uint16_t scale = reinterpret_cast<const uint16_t*>(slot + pool.scalesOffset())[column / kScaleColumns];
  return reinterpret_cast<const int8_t*>(slot)[column] * lowBfloat(scale);
}

}  // namespace headshard::cuda
