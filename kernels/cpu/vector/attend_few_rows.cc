// Attention for a few query rows, as in decoding. Lanes run along an entry's columns, read straight from the pages.
#include "cpu/vector/few_rows.h"

namespace headshard::cpu::HEADSHARD_FORM {
namespace {

constexpr int kEntriesPerTick = 4;

bool hasWholeChunks(const AttentionTask& task) {
  bool whole = isWholeChunks(task.values.columns);
  for (const PagedEntries& keys : std::span(task.keys, task.keyPartCount)) whole &= isWholeChunks(keys.columns);
  return whole;
}

// With `AsMany`, every sum takes its terms one by one, as in many_rows.h, and so has the same bits.
template <class Element, bool AsMany>
class FewRows {
  static constexpr bool kBytes = std::is_same_v<Element, int8_t>;
  using Read = ChunkOrder<Element>;

 public:
  explicit FewRows(const AttentionTask& task)
      : task_(task),
        entries_(task),
        keyChunks_(entries_.keyChunks),
        valueChunks_(chunksOf(task.values.columns.count)),
        tile_(AsMany ? tileFor(keyChunks_) : kLongTile),
        queries_(reinterpret_cast<Chunk*>(task.scratch)),
        outputs_(queries_ + task.rowCount * keyChunks_) {}

  void run() {
    const int groups = (task_.rowCount + kGroupRows - 1) / kGroupRows;
    const int groupRows = (task_.rowCount + groups - 1) / groups;
    entries_.startPrefetching(tile_, tile_ / kEntriesPerTick * groups * (1 + (valueChunks_ + 1) / 2));
    start();
    for (int first = task_.begin; first < task_.end; first += tile_) {
      const int count = smaller(tile_, task_.end - first), padded = (count + kLanes - 1) / kLanes * kLanes;
      entries_.find(first, count, padded);
      for (int row = 0; row < task_.rowCount; row += groupRows) {
        withCount<kGroupRows>(smaller(groupRows, task_.rowCount - row), [&](auto rows) {
          if constexpr (AsMany) {
            scoreInOrder<rows()>(row, padded);
          } else {
            score<rows()>(row, padded);
          }
          for (int index = 0; index < rows(); ++index) weigh(row + index, index, first, padded);
          if constexpr (AsMany) sumInOrder<rows()>(row, padded);
          accumulate<rows()>(row, padded);
        });
      }
    }
    finish();
  }

 private:
  void start() {
    std::memset(outputs_, 0, sizeof(Chunk) * task_.rowCount * valueChunks_);
    Chunk* query = queries_;
    for (int row = 0; row < task_.rowCount; ++row) {
      for (int part = 0; part < task_.keyPartCount; ++part) {
        for (int chunk = 0; chunk < chunksOf(task_.keys[part].columns.count); ++chunk)
          *query++ = Read::arrange(readQuery(task_, row, part, chunk));
      }
      largest_[row] = kNoLogit;
      sums_[row] = Floats{};
    }
  }

  template <int Rows>
  __attribute__((noinline)) void score(int firstRow, int count) {
    const int stride = keyChunks_, parts = task_.keyPartCount;
    for (int first = 0; first < count; first += kLanes) {
      Floats quads[Rows][kLanes / 4];
      for (int quad = 0; quad < kLanes / 4; ++quad) {
        entries_.tick();
        Floats dots[Rows][4] = {};
        const Chunk* queries = queries_ + firstRow * stride;
        for (int part = 0; part < parts; ++part) {
          const Element* const* entries = entries_.keys[part] + first + 4 * quad;
          const size_t scalesOffset = task_.keys[part].pool.scalesOffset();
          auto [start, rest] = task_.keys[part].columns;
          for (; rest >= kChunkColumns; rest -= kChunkColumns, start += kChunkColumns)
            addKeyChunk<Rows, false>(entries, scalesOffset, start, rest, queries++, stride, dots);
          if (!kBytes && rest) addKeyChunk<Rows, true>(entries, scalesOffset, start, rest, queries++, stride, dots);
        }
        UNROLLED_FOR (row, Rows) quads[row][quad] = sumQuad(dots[row][0], dots[row][1], dots[row][2], dots[row][3]);
      }
      UNROLLED_FOR (row, Rows) store(weights_[row] + first, sumQuads(quads[row]));
    }
  }

  // Keys are transposed, so that lanes run along the entries.
  template <int Rows>
  __attribute__((noinline)) void scoreInOrder(int firstRow, int count) {
    for (int first = 0; first < count; first += kLanes) {
      for (int tick = 0; tick < kLanes / kEntriesPerTick; ++tick) entries_.tick();
      Floats dots[Rows] = {};
      const Chunk* queries = queries_ + firstRow * keyChunks_;
      for (int part = 0; part < task_.keyPartCount; ++part) {
        const PagedEntries& keys = task_.keys[part];
        forEachChunk(keys.columns.count, [&](int chunk, auto columns) __attribute__((always_inline)) {
          addColumns(entries_.keys[part] + first, keys.pool.scalesOffset(), keys.columns.start + chunk * kChunkColumns,
                     columns, queries++, dots);
        });
      }
      UNROLLED_FOR (row, Rows) store(weights_[row] + first, dots[row]);
    }
  }

  template <int Rows>
  INLINE void addColumns(const Element* const* entries, size_t scalesOffset, int start, int columns,
                         const Chunk* queries, Floats (&dots)[Rows]) {
    constexpr bool kPairs = std::is_same_v<Element, uint16_t>;
    Words square[kLanes];
    UNROLLED_FOR (half, 2) {
      if (!kPairs || half == 0) {
        UNROLLED_FOR (entry, kLanes) {
          square[entry] = kPairs ? loadPartial(entries[entry] + start, 2 * columns)
                                 : Words(readChunk<true>(entries[entry], scalesOffset, start, columns).halves[half]);
        }
        transpose(square);
      }
      UNROLLED_FOR (word, kLanes) {
        const Floats keys = !kPairs ? Floats(square[word]) : half ? highBfloat(square[word]) : lowBfloat(square[word]);
        UNROLLED_FOR (row, Rows) {
          const float* query = reinterpret_cast<const float*>(queries + row * keyChunks_);
          dots[row] = multiplyAdd(keys, splat(query[half * kLanes + word]), dots[row]);
        }
      }
    }
  }

  // Every lane of a row's sum holds the whole of it.
  template <int Rows>
  INLINE void sumInOrder(int firstRow, int count) {
    float sums[Rows] = {};
    for (int index = 0; index < count; ++index) {
      UNROLLED_FOR (row, Rows) sums[row] += weights_[row][index];
    }
    UNROLLED_FOR (row, Rows) sums_[firstRow + row] += sums[row];
  }

  // One step of the online softmax: turns a row's logits into weights.
  void weigh(int row, int place, int first, int count) {
    float* weights = weights_[place];
    const int begin = task_.rows[row].begin - first, end = task_.rows[row].end - first;
    for (int index = 0; entries_.biased && index < count; index += kLanes)
      store(weights + index, load(weights + index) + load(entries_.biases + index));
    Floats largest = splat(largest_[row]);
    for (int index = 0; index < count; index += kLanes) {
      Floats logits = load(weights + index);
      if (begin > index || end < index + kLanes) {
        const Ints entries = laneIndices() + index;
        logits = (entries >= begin) & (entries < end) ? logits : splat(-kInfinity);
        store(weights + index, logits);
      }
      largest = larger(logits, largest);
    }
    const float shift = largestLane(largest);
    decays_[place] = powerOfTwo(splat(largest_[row] - shift));
    largest_[row] = shift;
    Floats sum = sums_[row] * decays_[place];
    for (int index = 0; index < count; index += kLanes) {
      const Floats powers = powerOfTwo(load(weights + index) - shift);
      store(weights + index, powers);
      if constexpr (!AsMany) sum += powers;
    }
    sums_[row] = sum;
  }

  template <int Rows>
  INLINE void accumulate(int firstRow, int count) {
    const int whole = task_.values.columns.count / kChunkColumns;
    int chunk = 0;
    for (; chunk + 2 <= whole; chunk += 2) accumulateChunks<Rows, 2, false>(firstRow, count, chunk);
    for (; chunk < valueChunks_; ++chunk) accumulateChunks<Rows, 1, true>(firstRow, count, chunk);
  }

  template <int Rows, int Chunks, bool Partial>
  __attribute__((noinline)) void accumulateChunks(int firstRow, int count, int firstChunk) {
    Chunk* outputs = outputs_ + firstRow * valueChunks_ + firstChunk;
    const int start = task_.values.columns.start + firstChunk * kChunkColumns,
              rest = task_.values.columns.count - firstChunk * kChunkColumns;
    const size_t scalesOffset = task_.values.pool.scalesOffset();
    Floats sums[Rows][2 * Chunks];
    UNROLLED_FOR (row, Rows) {
      UNROLLED_FOR (part, 2 * Chunks) {
        sums[row][part] = outputs[row * valueChunks_ + part / 2].halves[part % 2] * decays_[row];
      }
    }
    for (int first = 0; first < count; first += kEntriesPerTick) {
      entries_.tick();
      UNROLLED_FOR (offset, kEntriesPerTick) {
        const Element* entry = entries_.values[first + offset];
        UNROLLED_FOR (chunk, Chunks) {
          const Chunk value = readChunk<Partial>(entry, scalesOffset, start + chunk * kChunkColumns, rest);
          UNROLLED_FOR (row, Rows) {
            const Floats weight = splat(weights_[row][first + offset]);
            UNROLLED_FOR (half, 2) {
              sums[row][2 * chunk + half] = multiplyAdd(value.halves[half], weight, sums[row][2 * chunk + half]);
            }
          }
        }
      }
    }
    UNROLLED_FOR (row, Rows) {
      UNROLLED_FOR (part, 2 * Chunks) outputs[row * valueChunks_ + part / 2].halves[part % 2] = sums[row][part];
    }
  }

  void finish() {
    for (int row = 0; row < task_.rowCount; ++row) {
      const float factor = finishSoftmax(task_.rows[row], largest_[row], AsMany ? sums_[row][0] : sumLanes(sums_[row]));
      for (int chunk = 0; chunk < valueChunks_; ++chunk)
        writeOutput(task_, row, chunk, Read::restore(outputs_[row * valueChunks_ + chunk]), factor);
    }
  }

  const AttentionTask& task_;
  TileEntries<Element> entries_;
  const int keyChunks_;
  const int valueChunks_;
  const int tile_;
  Chunk* const queries_;
  Chunk* const outputs_;

  alignas(kVectorBytes) float weights_[kGroupRows][kLongTile];
  Floats decays_[kGroupRows];
  Floats sums_[kMaxAttentionRows];
  float largest_[kMaxAttentionRows];
};

template <bool AsMany>
void runFewRows(const AttentionTask& task) {
  if (task.values.pool.type == ElementType::Int8 && hasWholeChunks(task)) {
    FewRows<int8_t, AsMany>(task).run();
  } else if (readsAsFloats(task.values.pool)) {
    FewRows<float, AsMany>(task).run();
  } else {
    FewRows<uint16_t, AsMany>(task).run();
  }
}

}  // namespace

void attendFewRows(const AttentionTask& task) { runFewRows<false>(task); }
void attendFewAsMany(const AttentionTask& task) { runFewRows<true>(task); }

}  // namespace headshard::cpu::HEADSHARD_FORM
