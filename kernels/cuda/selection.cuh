// How a block of threads picks some of a row's items, with no sort.
#pragma once

#include "cuda/kernel.cuh"

namespace headshard::cuda {

inline constexpr int kMostSelectingThreads = 256;

inline Block selectingBlock(int64_t items) {
  const int threads = threadsFor(items, 8, kMostSelectingThreads);
  return {threads, kReductionBytes + threads * sizeof(int)};
}

// A bound that exactly `wanted` of the ranks reach, found bit by bit. No two ranks may be equal.
template <class RankAt>
__device__ uint64_t findBound(int count, int wanted, RankAt rankAt) {
  uint64_t bound = 0;
  for (uint64_t bit = uint64_t{1} << 63; bit > 0 && wanted < count; bit >>= 1) {
    int reaching = 0;
    for (int item = threadIndex(); item < count; item += threadCount()) reaching += rankAt(item) >= (bound | bit);
    reaching = reduceBlock(reaching, Sum{});
    if (reaching >= wanted) bound |= bit;
    if (reaching == wanted) break;
  }
  return bound;
}

// Numbers the picked items in order. Each thread takes a run of the items.
template <class Picked>
class PickedItems {
 public:
  __device__ PickedItems(int count, Picked picked) : picked_(picked) {
    const int64_t run = divideUp<int64_t>(count, threadCount());
    const auto clamped = [count](int64_t item) { return item < count ? item : count; };
    begin_ = clamped(threadIndex() * run);
    end_ = clamped(begin_ + run);
    int own = 0;
    for (int item = begin_; item < end_; ++item) own += picked(item);
    int* counts = sharedArray<int>(kReductionBytes);
    __syncthreads();
    counts[threadIndex()] = own;
    __syncthreads();
    for (int thread = 0; thread < threadCount(); ++thread) {
      if (thread == threadIndex()) before_ = total;
      total += counts[thread];
    }
  }

  // Calls visit(item, place).
  template <class Visit>
  __device__ void forEach(Visit visit) const {
    for (int item = begin_, place = before_; item < end_ && place < total; ++item) {
      if (picked_(item)) visit(item, place++);
    }
  }

  int total = 0;

 private:
  Picked picked_;
  int begin_;
  int end_;
  int before_ = 0;
};

}  // namespace headshard::cuda
