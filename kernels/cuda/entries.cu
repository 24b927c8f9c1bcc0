#include "cuda/directory.cuh"
#include "cuda/entries.h"

namespace headshard::cuda {
namespace {

// Both kernels have a block for each head of each row.
__global__ void storeEntries(View entries, DirectoryReader directory, CacheLists cache) {
  directory.checkSequences();
  const int row = blockIdx.x / entries.heads, head = blockIdx.x % entries.heads;
  SequenceRecord sequence;
  RowRecord record;
  ListRecord list;
  if (!directory.readSequence(directory.findSequence(row, [](int, int firstRow) { return firstRow; }), sequence))
    return;
  if (row < sequence.firstRow || row >= sequence.firstRow + sequence.rowCount) return;
  if (!directory.readRow(row, record) || !directory.readList(sequence, cache, head, list) || !record.stored) return;
  if (!require(record.hiddenEntries < min(list.length, sequence.rowCount), directory.faults, Fault::NoSlot)) return;
  std::byte* slot = directory.slotOf(cache.pool, list.pagesOffset, list.length - 1 - record.hiddenEntries);
  if (!slot) return;
#pragma unroll 4
  for (int column = threadIndex(); column < entries.width; column += threadCount()) {
    const float value = __ldg(entries.at(row, head) + column);
    if (cache.pool.type == ElementType::Float32) {
      reinterpret_cast<float*>(slot)[column] = value;
    } else {
      reinterpret_cast<uint16_t*>(slot)[column] = packBfloats(value, 0);
    }
  }
}

__global__ void loadEntries(DirectoryReader directory, CacheLists cache, int firstEntry, View target) {
  const int row = blockIdx.x / target.heads, head = blockIdx.x % target.heads;
  SequenceRecord sequence;
  ListRecord list;
  if (!directory.readSequence(0, sequence) || !directory.readList(sequence, cache, head, list)) return;
  if (!require(target.rows <= list.length - firstEntry, directory.faults, Fault::EntriesPastEnd)) return;
  const std::byte* slot = directory.slotOf(cache.pool, list.pagesOffset, firstEntry + row);
  if (!slot) return;
  for (int column = threadIndex(); column < target.width; column += threadCount()) {
    target.at(row, head)[column] = valueIn(slot, cache.pool.type, column);
  }
}

Grid gridOf(const View& view) { return {int64_t{view.rows} * view.heads}; }
Block blockOf(const View& view) { return {threadsFor(view.width, 4, 256)}; }

}  // namespace

void append(Context& context, const View& entries, const PageDirectory& directory, const CacheLists& cache) {
  const DirectoryReader reader(directory, entries.rows, context.faults("append"));
  if (directory.sequenceCount == 0) return;
  launch(context, storeEntries, gridOf(entries), blockOf(entries), entries, reader, cache);
}

void readEntries(Context& context, const PageDirectory& directory, const CacheLists& cache, int firstEntry,
                 const View& target) {
  const DirectoryReader reader(directory, INT32_MAX, context.faults("readEntries"));
  launch(context, loadEntries, gridOf(target), blockOf(target), reader, cache, firstEntry, target);
}

}  // namespace headshard::cuda
