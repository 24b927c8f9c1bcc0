#include "cuda/kernel.cuh"
#include "cuda/merging.h"

namespace headshard::cuda {
namespace {

// Null, and reported, if there is no such row.
__device__ float* checkedRow(const View& view, int row, const Faults& faults) {
  return require(row >= 0 && row < view.rows, faults, Fault::NoSuchRow) ? view.at(row) : nullptr;
}

__device__ float cosineOf(const float* left, const float* right, int width) {
  float product = 0, leftSquares = 0, rightSquares = 0;
  for (int column = 0; column < width; ++column) {
    product = fmaf(left[column], right[column], product);
    leftSquares = fmaf(left[column], left[column], leftSquares);
    rightSquares = fmaf(right[column], right[column], rightSquares);
  }
  return leftSquares == 0 || rightSquares == 0 ? 0 : product / sqrtf(rightSquares) / sqrtf(leftSquares);
}

// A warp for each even item, whose lanes share the odd items of its chunk.
__global__ void matchItems(Matching matching, Faults faults) {
  const int item = 2 * blockIdx.x, first = item - item % matching.chunk;
  const int odds = min(matching.chunk, matching.count - first) / 2;
  const float* key = checkedRow(matching.keys, matching.order[item], faults);
  if (!key) return;
  uint64_t rank = 0;
  Match best{-1, 0};
  for (int odd = laneIndex(); odd < odds; odd += kLanes) {
    const int other = first + 2 * odd + 1;
    const float* otherKey = checkedRow(matching.keys, matching.order[other], faults);
    const float cosine = otherKey ? cosineOf(key, otherKey, matching.keys.width) : 0;
    if (rankOf(cosine, other) < rank) continue;
    rank = rankOf(cosine, other);
    best = {other, cosine};
  }
  // With no odd item every lane has the highest rank, and the first writes.
  if (rank == reduceLanes(rank, Largest{}) && (odds > 0 || laneIndex() == 0)) matching.matches[blockIdx.x] = best;
}

// A thread for each column of each mix.
__global__ void mixColumns(Mixes mixes, View values, Faults faults) {
  const MixRecord mix = reinterpret_cast<const MixRecord*>(mixes.words)[blockIdx.x];
  const int column = blockIdx.y * threadCount() + threadIndex();
  float* target = checkedRow(values, mix.row, faults);
  if (!target || !require(mixes.holdsTermsOf(mix), faults, Fault::TermsOutside) || column >= values.width) return;
  const MixTerm* terms = reinterpret_cast<const MixTerm*>(mixes.words + mix.termsOffset);
  float sum = 0;
  for (int term = 0; term < mix.termCount; ++term) {
    const float* source = checkedRow(values, terms[term].row, faults);
    if (!source) return;
    sum = fmaf(source[column], terms[term].weight, sum);
  }
  target[column] = sum;
}

}  // namespace

void matchNeighbours(Context& context, const Matching& matching) {
  launch(context, matchItems, {divideUp<int64_t>(matching.count, 2)}, {kLanes}, matching,
         context.faults("matchNeighbours"));
}

void mixRows(Context& context, const Mixes& mixes, const View& values) {
  const int threads = threadsFor(values.width, 1, kMostThreads);
  launch(context, mixColumns, {mixes.count, divideUp<int64_t>(values.width, threads)}, {threads}, mixes, values,
         context.faults("mixRows"));
}

}  // namespace headshard::cuda
