#include "cuda/directory.cuh"
#include "cuda/entries.h"

namespace headshard::cuda {
namespace {

// A warp takes a group of columns at a time.
__device__ void quantizeEntry(const float* values, const PagePool& pool, std::byte* slot) {
  static_assert(kScaleColumns == kLanes);
  for (int start = warpIndex() * kLanes; start < pool.width; start += threadCount()) {
    const int column = start + laneIndex();
    const float value = column < pool.width ? values[column] : 0;
    const float largest = reduceLanes(value == value ? fabsf(value) : INFINITY, Largest{});
    float scale = lowBfloat(packBfloats(largest / kLargestByte, 0));
    if (scale < kSmallestScale) scale = 0;
    if (largest == INFINITY) scale = NAN;
    if (static_cast<size_t>(column) < pool.scalesOffset())
      reinterpret_cast<int8_t*>(slot)[column] = static_cast<int>(scale > 0 ? rintf(value / scale) : 0);
    if (laneIndex() == 0)
      reinterpret_cast<uint16_t*>(slot + pool.scalesOffset())[start / kScaleColumns] = __float_as_uint(scale) >> 16;
  }
}

__device__ void storeEntry(const float* values, const PagePool& pool, std::byte* slot) {
  if (pool.type == ElementType::Int8) return quantizeEntry(values, pool, slot);
#pragma unroll 4
  for (int column = threadIndex(); column < pool.width; column += threadCount()) {
    const float value = __ldg(values + column);
    if (pool.type == ElementType::Float32) {
      reinterpret_cast<float*>(slot)[column] = value;
    } else {
      reinterpret_cast<uint16_t*>(slot)[column] = packBfloats(value, 0);
    }
  }
}

__device__ void loadEntry(const std::byte* slot, const PagePool& pool, float* values) {
  for (int column = threadIndex(); column < pool.width; column += threadCount())
    values[column] = valueIn(slot, pool, column);
}

// The kernels have a block for each head of each row.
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
  if (slot) storeEntry(entries.at(row, head), cache.pool, slot);
}

__global__ void loadEntries(DirectoryReader directory, CacheLists cache, int firstEntry, View target) {
  const int row = blockIdx.x / target.heads, head = blockIdx.x % target.heads;
  SequenceRecord sequence;
  ListRecord list;
  if (!directory.readSequence(0, sequence) || !directory.readList(sequence, cache, head, list)) return;
  if (!require(target.rows <= list.length - firstEntry, directory.faults, Fault::EntriesPastEnd)) return;
  const std::byte* slot = directory.slotOf(cache.pool, list.pagesOffset, firstEntry + row);
  if (slot) loadEntry(slot, cache.pool, target.at(row, head));
}

__global__ void moveSlots(View rows, const int32_t* slots, PagePool pool, bool writes, Faults faults) {
  const int row = blockIdx.x;
  if (!require(pool.holdsSlot(slots[row]), faults, Fault::SlotOutsidePool)) return;
  std::byte* slot = pool.data + slots[row] * pool.entryBytes();
  if (writes) {
    storeEntry(rows.at(row), pool, slot);
  } else {
    loadEntry(slot, pool, rows.at(row));
  }
}

// A block for each page, which is a whole number of units.
template <class Unit>
__global__ void copyUnits(PageCopies copies, Faults faults) {
  const PagePair pair = copies.pairs[blockIdx.x];
  if (!require(copies.holds(pair), faults, Fault::PageOutsidePool)) return;
  const size_t units = copies.source.pageBytes() / sizeof(Unit);
  const Unit* source = reinterpret_cast<const Unit*>(copies.source.data) + pair.source * units;
  Unit* target = reinterpret_cast<Unit*>(copies.target.data) + pair.target * units;
  for (size_t unit = threadIndex(); unit < units; unit += threadCount()) target[unit] = source[unit];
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

void readSlots(Context& context, const PagePool& pool, const int32_t* slots, const View& target) {
  launch(context, moveSlots, gridOf(target), blockOf(target), target, slots, pool, false, context.faults("readSlots"));
}

void writeSlots(Context& context, const View& source, const int32_t* slots, const PagePool& pool) {
  launch(context, moveSlots, gridOf(source), blockOf(source), source, slots, pool, true, context.faults("writeSlots"));
}

void copyPages(Context& context, const PageCopies& copies) {
  const size_t bytes = copies.source.pageBytes();
  launch(context, bytes % sizeof(uint4) == 0 ? copyUnits<uint4> : copyUnits<uint16_t>, {copies.count},
         {threadsFor(bytes, sizeof(uint4), 256)}, copies, context.faults("copyPages"));
}

}  // namespace headshard::cuda
