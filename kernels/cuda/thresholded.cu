#include "cuda/directory.cuh"
#include "cuda/thresholded.h"

namespace headshard::cuda {
namespace {

constexpr int kScanThreads = 128;

// What each thread found for its entry.
struct ScannedTile {
  const std::byte* slots[kScanThreads];
  float weights[kScanThreads];
};

__device__ float signedWeight(const ThresholdedAttention& attention, const float* query, const std::byte* slot,
                              float threshold) {
  const int width = attention.output.width;
  float weight = 0;
  for (int view = 0; view < attention.views; ++view) {
    float score = 0;
    for (int column = view * width; column < (view + 1) * width; ++column)
      score = fmaf(query[column], valueIn(slot, attention.cache.pool, column), score);
    if (score <= threshold) continue;
    float raised = score - threshold;
    for (int factors = 1; factors < attention.power; ++factors) raised *= score - threshold;
    // Not fused, so that equal views cancel exactly.
    weight += __fmul_rn(view == 0 ? 1 : -attention.inhibition, raised);
  }
  return weight;
}

// A block for each cache head of each row. A thread weighs one entry of a tile, and then adds the tile's values to its
// columns of the output, in order.
__global__ void __launch_bounds__(kScanThreads)
    scanEntries(const __grid_constant__ ThresholdedAttention attention, DirectoryReader directory) {
  directory.checkSequences();
  const PagePool& pool = attention.cache.pool;
  const int row = blockIdx.x / attention.cache.count, cacheHead = blockIdx.x % attention.cache.count;
  SequenceRecord sequence;
  RowRecord record;
  ListRecord list;
  if (!directory.readSequence(directory.findSequence(row, [](int, int firstRow) { return firstRow; }), sequence))
    return;
  if (row < sequence.firstRow || row >= sequence.firstRow + sequence.rowCount) return;
  if (!directory.readRow(row, record) || !directory.readList(sequence, attention.cache, cacheHead, list)) return;
  if (!require(attention.positions[row] >= 0, directory.faults, Fault::PositionOutOfRange)) return;

  const int width = attention.output.width, firstHead = cacheHead * attention.group();
  const int endHead = firstHead + attention.group(), firstValue = attention.views * width;
  for (int head = firstHead; head < endHead; ++head) {
    for (int column = threadIndex(); column < width; column += kScanThreads) attention.output.at(row, head)[column] = 0;
  }
  const EntryRange visible = visibleTo(record, list.length);
  const float threshold = attention.thresholdOf(row);
  ScannedTile& tile = *sharedArray<ScannedTile>(kReductionBytes);
  int skipped = 0;
  for (int first = visible.begin; first < visible.end; first += kScanThreads) {
    const int count = min(kScanThreads, visible.end - first);
    const std::byte* slot =
        threadIndex() < count ? directory.slotOf(pool, list.pagesOffset, first + threadIndex()) : nullptr;
    tile.slots[threadIndex()] = slot;
    bool weighed = false;
    for (int head = firstHead; head < endHead; ++head) {
      const float weight = slot ? signedWeight(attention, attention.queries.at(row, head), slot, threshold) : 0;
      tile.weights[threadIndex()] = weight;
      weighed |= weight != 0;
      __syncthreads();
      for (int column = threadIndex(); column < width; column += kScanThreads) {
        float sum = attention.output.at(row, head)[column];
        for (int other = 0; other < count; ++other) {
          if (tile.weights[other] != 0)
            sum = fmaf(tile.weights[other], valueIn(tile.slots[other], pool, firstValue + column), sum);
        }
        attention.output.at(row, head)[column] = sum;
      }
      __syncthreads();
    }
    skipped += slot && !weighed;
  }
  skipped = reduceBlock(skipped, Sum{});
  if (threadIndex() == 0) *attention.skipped.at(row, cacheHead) += skipped;
}

}  // namespace

void attendThresholded(Context& context, const ThresholdedAttention& attention) {
  const int rows = attention.output.rows;
  const DirectoryReader directory(attention.directory, rows, context.faults("attendThresholded"));
  if (attention.directory.sequenceCount == 0) return;
  launch(context, scanEntries, {int64_t{rows} * attention.cache.count},
         {kScanThreads, kReductionBytes + sizeof(ScannedTile)}, attention, directory);
}

}  // namespace headshard::cuda
