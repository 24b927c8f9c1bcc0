#include "core/sparse_statistics.h"
#include "cuda/directory.cuh"
#include "cuda/selection.cuh"
#include "cuda/sparse_weights.h"

namespace headshard::cuda {
namespace {

// One head's logits, which the threads of a block share by columns.
struct Logits {
  float* values;
  int width;

  template <class T, class Combine, class TermOf>
  __device__ T reduce(T result, Combine combine, TermOf termOf) const {
    for (int column = threadIndex(); column < width; column += threadCount())
      result = combine(result, T(termOf(values[column], column)));
    return reduceBlock(result, combine);
  }

  // The sum of exp(logit - largest) over those whose rank reaches `bound`, or over the others.
  __device__ float mass(float largest, uint64_t bound, bool reaching) const {
    return reduce(0.0f, Sum{}, [&](float logit, int column) {
      return (rankOf(logit, column) >= bound) == reaching ? expf(logit - largest) : 0;
    });
  }
};

// Every logit above `theta` reaches it.
__device__ uint64_t boundAbove(float theta) { return rankOf(theta, 0) + 1; }

__device__ uint64_t boundOfTopK(const Logits& logits, int k, SparseRow& row) {
  if (row.visibleCount <= k) return boundAbove(-INFINITY);
  const uint64_t bound = findBound(logits.width, k, [&](int column) { return rankOf(logits.values[column], column); });
  row.lastKept = -logits.reduce(-INFINITY, Largest{}, [&](float logit, int column) {
    return rankOf(logit, column) >= bound ? -logit : -INFINITY;
  });
  row.firstDropped = logits.reduce(
      -INFINITY, Largest{}, [&](float logit, int column) { return rankOf(logit, column) < bound ? logit : -INFINITY; });
  return bound;
}

// A block for each head of each row.
__global__ void sparsifyHeads(const __grid_constant__ Sparsification sparse) {
  const int token = blockIdx.x / sparse.logits.heads, head = blockIdx.x % sparse.logits.heads;
  const Logits logits{sparse.logits.at(token, head), sparse.logits.width};
  const Threshold threshold =
      sparse.thresholds.data ? *reinterpret_cast<const Threshold*>(sparse.thresholds.at(token, head)) : Threshold{};
  const uint64_t highest = logits.reduce(uint64_t{0}, Largest{}, [](float logit, int column) {
    return rankOf(logit == logit ? logit : INFINITY, column);
  });
  SparseRow row{};
  row.largest = logits.values[indexOfRank(highest)];
  // NaN or infinity if any logit is, and minus infinity if none is visible.
  const bool spoilt = !(row.largest < INFINITY);
  row.visibleCount = logits.reduce(0, Sum{}, [&](float logit, int) { return !spoilt && logit > -INFINITY; });
  uint64_t bound = UINT64_MAX;
  if (row.visibleCount > 0) {
    if (sparse.rule == SparseRule::TopK) {
      bound = boundOfTopK(logits, sparse.k, row);
    } else {
      const float shift = sparse.rule == SparseRule::Post ? row.largest + logf(logits.mass(row.largest, 0, true)) : 0;
      bound = row.largest > threshold.theta + shift ? boundAbove(threshold.theta + shift) : highest;
    }
    row.keptCount = logits.reduce(0, Sum{}, [&](float logit, int column) { return rankOf(logit, column) >= bound; });
    row.keptMass = logits.mass(row.largest, bound, true);
    row.droppedMass = logits.mass(row.largest, bound, false);
  }
  const float keptMass = row.keptMass;
  for (int column = threadIndex(); column < logits.width; column += threadCount()) {
    float& logit = logits.values[column];
    logit = spoilt ? NAN : rankOf(logit, column) >= bound ? expf(logit - row.largest) / keptMass : 0;
  }
  if (threadIndex() == 0)
    *reinterpret_cast<SparseStatistics*>(sparse.statistics.at(token, head)) = row.statistics(sparse, threshold);
}

// A thread for each column of each head of each row, which adds its terms in order.
__global__ void mixValueColumns(const __grid_constant__ ValueMix mix, DirectoryReader directory) {
  const auto& [cache, columns] = mix.values;
  const int row = blockIdx.x / mix.output.heads, head = blockIdx.x % mix.output.heads;
  const int column = blockIdx.y * threadCount() + threadIndex();
  SequenceRecord sequence;
  ListRecord list;
  if (column >= columns.count || !directory.readSequence(0, sequence)) return;
  if (!directory.readList(sequence, cache, mix.listOf(head), list)) return;
  const float* weights = mix.weights.at(row, head);
  float sum = 0;
  for (int entry = 0; entry < min(mix.weights.width, list.length); ++entry) {
    if (weights[entry] == 0) continue;
    const std::byte* slot = directory.slotOf(cache.pool, list.pagesOffset, entry);
    if (!slot) return;
    sum = fmaf(weights[entry], valueIn(slot, cache.pool, columns.start + column), sum);
  }
  mix.output.at(row, head)[column] = sum;
}

}  // namespace

void sparsify(Context& context, const Sparsification& sparse) {
  const View& logits = sparse.logits;
  launch(context, sparsifyHeads, {int64_t{logits.rows} * logits.heads}, selectingBlock(logits.width), sparse);
}

void mixValues(Context& context, const ValueMix& mix) {
  const View& output = mix.output;
  const DirectoryReader directory(mix.directory, INT32_MAX, context.faults("mixValues"));
  const int threads = threadsFor(output.width, 1, kMostThreads);
  const Grid grid{int64_t{output.rows} * output.heads, divideUp<int64_t>(output.width, threads)};
  launch(context, mixValueColumns, grid, {threads}, mix, directory);
}

}  // namespace headshard::cuda
