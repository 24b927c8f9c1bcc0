// A weighted sum of values that reads only those with a weight.
#include "cpu/vector/few_rows.h"

namespace headshard::cpu::HEADSHARD_FORM {
namespace {

constexpr int kValueTile = kMaxTileEntries;

template <class Element>
class RowMix {
 public:
  explicit RowMix(const MixTask& task)
      : task_(task), chunks_(chunksOf(task.values.columns.count)), sums_(reinterpret_cast<Chunk*>(task.scratch)) {}

  void run(std::span<const int32_t> weighed) {
    const auto& [pool, pages, columns] = task_.values;
    const ColumnPrefetch prefetch(task_.values);
    const size_t pageBytes = pool.pageBytes(), entryBytes = pool.entryBytes();
    const unsigned pageEntries = pool.pageEntries;
    std::memset(sums_, 0, sizeof(Chunk) * chunks_);
    for (size_t first = 0; first < weighed.size(); first += kValueTile) {
      const int count = smaller<size_t>(kValueTile, weighed.size() - first);
      for (int index = 0; index < count; ++index) {
        const unsigned entry = task_.firstEntry + weighed[first + index];
        const std::byte* slot = pool.data + pages[entry / pageEntries] * pageBytes + entry % pageEntries * entryBytes;
        entries_[index] = reinterpret_cast<const Element*>(slot);
        weights_[index] = task_.weights[weighed[first + index]];
        prefetch.fetch<1>(entries_ + index);
      }
      if constexpr (std::is_same_v<Element, Widened>) {
        if (pool.type == ElementType::Int8) widenEntries(pool, columns, count, count, entries_, task_.widened);
      }
      int chunk = 0;
      for (; chunk + 2 <= columns.count / kChunkColumns; chunk += 2) accumulate<2, false>(count, chunk);
      for (; chunk < chunks_; ++chunk) accumulate<1, true>(count, chunk);
    }
    for (int chunk = 0; chunk < chunks_; ++chunk) sums_[chunk] = ChunkOrder<Element>::restore(sums_[chunk]);
    std::memcpy(task_.output, sums_, sizeof(float) * columns.count);
  }

 private:
  template <int Chunks, bool Partial>
  INLINE void accumulate(int count, int firstChunk) {
    const int start = task_.values.columns.start + firstChunk * kChunkColumns,
              rest = task_.values.columns.count - firstChunk * kChunkColumns;
    const size_t scalesOffset = task_.values.pool.scalesOffset();
    Floats sums[2 * Chunks];
    UNROLLED_FOR (part, 2 * Chunks) sums[part] = sums_[firstChunk + part / 2].halves[part % 2];
    for (int index = 0; index < count; ++index) {
      const Floats weight = splat(weights_[index]);
      UNROLLED_FOR (chunk, Chunks) {
        const Chunk value = readChunk<Partial>(entries_[index], scalesOffset, start + chunk * kChunkColumns, rest);
        UNROLLED_FOR (half, 2) sums[2 * chunk + half] = multiplyAdd(value.halves[half], weight, sums[2 * chunk + half]);
      }
    }
    UNROLLED_FOR (part, 2 * Chunks) sums_[firstChunk + part / 2].halves[part % 2] = sums[part];
  }

  const MixTask& task_;
  const int chunks_;
  Chunk* const sums_;
  const Element* entries_[kValueTile];
  float weights_[kValueTile];
};

}  // namespace

void mixRow(const MixTask& task) {
  int32_t* entries = reinterpret_cast<int32_t*>(task.scratch + sizeof(Chunk) * chunksOf(task.values.columns.count));
  const float* weights = task.weights;
  size_t count = 0;
  forEachVector(task.entries, [&](int index, auto lanes) {
    count += storeWhere(entries + count, laneIndices() + index, loadFloats(weights + index, lanes) != 0);
  });
  if (task.values.pool.type == ElementType::Int8 && isWholeChunks(task.values.columns)) {
    RowMix<int8_t>(task).run({entries, count});
  } else if (readsAsFloats(task.values.pool)) {
    RowMix<float>(task).run({entries, count});
  } else {
    RowMix<uint16_t>(task).run({entries, count});
  }
}

}  // namespace headshard::cpu::HEADSHARD_FORM
