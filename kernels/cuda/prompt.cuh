// Reads a prompt's keys and queries on the GPU, with their parts end to end.
#pragma once

#include "core/prefill_operations.h"
#include "cuda/directory.cuh"

namespace headshard::cuda {

class PromptQuery {
 public:
  __device__ PromptQuery(const Prompt& prompt, int row, int head)
      : first_(prompt.keyParts[0].queries.at(row, head)),
        second_(prompt.keyParts[prompt.keyPartCount - 1].queries.at(row, head)),
        firstWidth_(prompt.keyParts[0].queries.width) {}

  __device__ float operator[](int column) const {
    return column < firstWidth_ ? first_[column] : second_[column - firstWidth_];
  }

 private:
  const float* first_;
  const float* second_;
  int firstWidth_;
};

// A part whose page was bad reads as zeros.
struct PromptKey {
  const Prompt& prompt;
  const std::byte* first;
  const std::byte* second;

  __device__ float operator[](int column) const {
    const int later = column - prompt.keyParts[0].queries.width;
    const CachedColumns& keys = prompt.keyParts[later >= 0].keys;
    const std::byte* slot = later >= 0 ? second : first;
    return slot ? valueIn(slot, keys.cache.pool, keys.columns.start + (later >= 0 ? later : column)) : 0;
  }
};

// The keys of one query head. All threads of a block find the same fault in opening them, or none.
class PromptKeys {
 public:
  __device__ PromptKeys(const Prompt& prompt, const DirectoryReader& directory)
      : prompt_(prompt), directory_(directory) {}

  __device__ bool open(int head, const PromptGrid& grid) {
    const Faults& faults = directory_.faults;
    SequenceRecord sequence;
    RowRecord last;
    ListRecord leading;
    if (!directory_.readSequence(0, sequence) ||
        !require(sequence.rowCount == prompt_.rows(), faults, Fault::RowsLeftOut) ||
        !directory_.readRow(prompt_.rows() - 1, last) ||
        !directory_.readList(sequence, prompt_.keyParts[0].keys.cache, 0, leading))
      return false;
#pragma unroll
    for (int part = 0; part < kMaxKeyParts; ++part) {
      if (part >= prompt_.keyPartCount) break;
      ListRecord list;
      if (!directory_.readList(sequence, prompt_.keyParts[part].keys.cache, prompt_.listOf(part, head), list) ||
          !require(list.length == leading.length, faults, Fault::UnequalLists))
        return false;
      pagesOffsets_[part] = list.pagesOffset;
    }
    length = leading.length - last.hiddenEntries;
    return require(length >= prompt_.rows() && grid.alignsWith(firstPosition()), faults, Fault::RowsOffBlock) &&
           require(grid.covers(length), faults, Fault::TooFewColumns);
  }

  __device__ int firstPosition() const { return length - prompt_.rows(); }

  __device__ PromptKey operator()(int entry) const {
    return {prompt_, slotOf(0, entry), prompt_.keyPartCount > 1 ? slotOf(1, entry) : nullptr};
  }

  int length = 0;

 private:
  __device__ const std::byte* slotOf(int part, int entry) const {
    return directory_.slotOf(prompt_.keyParts[part].keys.cache.pool, pagesOffsets_[part], entry);
  }

  const Prompt& prompt_;
  const DirectoryReader& directory_;
  int pagesOffsets_[kMaxKeyParts] = {};
};

template <class Left, class Right>
__device__ float dotRows(const Left& left, const Right& right, int width) {
  float sum = 0;
  for (int column = 0; column < width; ++column) sum = fmaf(left[column], right[column], sum);
  return sum;
}

}  // namespace headshard::cuda
