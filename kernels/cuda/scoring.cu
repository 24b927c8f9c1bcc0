#include <cfloat>

#include "cuda/directory.cuh"
#include "cuda/scoring.h"

namespace headshard::cuda {
namespace {

// A thread reads its key once for this many rows.
constexpr int kBandRows = 8;

// A block takes one head of a band of rows, and each of its threads one entry.
__global__ void writeLogits(const __grid_constant__ KeyLogits logits, DirectoryReader directory) {
  const View& target = logits.target;
  const int head = blockIdx.x % target.heads, entry = blockIdx.y * threadCount() + threadIndex();
  SequenceRecord sequence;
  if (entry >= target.width || !directory.readSequence(0, sequence)) return;
  const int skipped = blockIdx.x / target.heads * kBandRows, rows = min(kBandRows, sequence.rowCount - skipped);
  if (rows <= 0) return;
  const int firstRow = sequence.firstRow + skipped;

  ListRecord lists[kMaxKeyParts] = {};
#pragma unroll
  for (int part = 0; part < kMaxKeyParts; ++part) {
    if (part >= logits.keyPartCount) break;
    if (!directory.readList(sequence, logits.keyParts[part].keys.cache, logits.listOf(part, head), lists[part])) return;
    if (!require(lists[part].length == lists[0].length, directory.faults, Fault::UnequalKeyParts)) return;
  }
  unsigned seenBy = 0;
  for (int row = 0; row < rows; ++row) {
    RowRecord record;
    if (!directory.readRow(firstRow + row, record)) return;
    if (visibleTo(record, lists[0].length).holds(entry)) seenBy |= 1 << row;
  }

  float sums[kBandRows] = {};
#pragma unroll
  for (int part = 0; part < kMaxKeyParts; ++part) {
    if (part >= logits.keyPartCount || !seenBy) break;
    const auto& [queries, keys] = logits.keyParts[part];
    const std::byte* slot = directory.slotOf(keys.cache.pool, lists[part].pagesOffset, entry);
    for (int column = 0; slot && column < keys.columns.count; ++column) {
      const float key = valueIn(slot, keys.cache.pool, keys.columns.start + column);
#pragma unroll
      for (int row = 0; row < kBandRows; ++row) {
        if (row < rows) sums[row] = fmaf(queries.at(firstRow + row, head)[column], key, sums[row]);
      }
    }
  }
#pragma unroll
  for (int row = 0; row < kBandRows; ++row) {
    if (row < rows) target.at(firstRow + row, head)[entry] = seenBy >> row & 1 ? sums[row] * logits.scale : -INFINITY;
  }
}

// A block for each head of each row.
__global__ void normalizeHeads(View view, PeakCounts peaks) {
  const int row = blockIdx.x / view.heads, head = blockIdx.x % view.heads;
  float* values = view.at(row, head);
  // Being finite, it keeps minus infinity from being counted, or subtracted from itself.
  float largest = -FLT_MAX;
  for (int column = threadIndex(); column < view.width; column += threadCount())
    largest = fmaxf(largest, values[column]);
  largest = reduceBlock(largest, Largest{});
  const float least = fmaxf(largest - peaks.margin, -FLT_MAX);
  float sum = 0;
  int count = 0;
  for (int column = threadIndex(); column < view.width; column += threadCount()) {
    count += values[column] >= least;
    sum += values[column] = expf(values[column] - largest);
  }
  sum = reduceBlock(sum, Sum{});
  for (int column = threadIndex(); sum != 0 && column < view.width; column += threadCount()) values[column] /= sum;
  if (!peaks.counts.data) return;
  count = reduceBlock(count, Sum{});
  if (threadIndex() == 0) *peaks.counts.at(row, head) = count;
}

__global__ void sumColumns(View source, View target) {
  const int head = blockIdx.x, column = blockIdx.y * threadCount() + threadIndex();
  if (column >= target.width) return;
  float sum = target.at(0, head)[column];
#pragma unroll 4
  for (int row = 0; row < source.rows; ++row) sum += source.at(row, head)[column];
  target.at(0, head)[column] = sum;
}

}  // namespace

void logits(Context& context, const KeyLogits& logits) {
  const View& target = logits.target;
  const DirectoryReader directory(logits.directory, target.rows, context.faults("logits"));
  const int threads = threadsFor(target.width, 1, kMostThreads);
  const Grid grid{divideUp<int64_t>(target.rows, kBandRows) * target.heads, divideUp<int64_t>(target.width, threads)};
  launch(context, writeLogits, grid, {threads}, logits, directory);
}

void softmax(Context& context, const View& values, const PeakCounts& peaks) {
  launch(context, normalizeHeads, {int64_t{values.rows} * values.heads},
         {threadsFor(values.width, 4, kMostThreads), kReductionBytes}, values, peaks);
}

void sumRows(Context& context, const View& source, const View& target) {
  const int threads = threadsFor(target.width, 1, kMostThreads);
  launch(context, sumColumns, {target.heads, divideUp<int64_t>(target.width, threads)}, {threads}, source, target);
}

}  // namespace headshard::cuda
