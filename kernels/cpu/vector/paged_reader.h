// What both attention kernels need to read entries out of pages.
#pragma once

#include "cpu/vector/int8_entries.h"

namespace headshard::cpu::HEADSHARD_FORM {

// Entries are read two vectors of columns at a time.
inline constexpr int kChunkColumns = 2 * kLanes;
// Stands for the largest logit of a row that has seen nothing yet. Being finite, it can be subtracted from itself.
inline constexpr float kNoLogit = -1e30f;

INLINE int chunksOf(int columns) { return (columns + kChunkColumns - 1) / kChunkColumns; }

// The tile of kernels for many rows. Wide entries go in shorter ones, to stay in the first-level cache.
inline constexpr int kLongTile = 64;
INLINE int tileFor(int keyChunks) { return keyChunks * kChunkColumns > 128 ? kLongTile / 2 : kLongTile; }

struct Chunk {
  Floats halves[2];
};

template <class Element>
struct Elements;

template <>
struct Elements<float> {
  static INLINE Chunk read(const float* source) { return {{load(source), load(source + kLanes)}}; }

  static INLINE Chunk readPartial(const float* source, int columns) {
    return {{loadFloats(source, columns), loadFloats(source + kLanes, larger(columns - kLanes, 0))}};
  }

  // Between columns in their own order and in the order that `read` gives.
  static INLINE Chunk arrange(Chunk plain) { return plain; }
  static INLINE Chunk restore(Chunk arranged) { return arranged; }
};

// Even columns fill the first vector and odd ones the second, which costs one instruction each.
template <>
struct Elements<uint16_t> {
  static INLINE Chunk split(Words pairs) { return {{lowBfloat(pairs), highBfloat(pairs)}}; }
  static INLINE Chunk read(const uint16_t* source) { return split(load<Words>(source)); }

  static INLINE Chunk readPartial(const uint16_t* source, int columns) {
    return split(loadPartial(source, 2 * smaller(columns, kChunkColumns)));
  }

  static INLINE Chunk arrange(Chunk plain) {
    const Words low = Words(plain.halves[0]), high = Words(plain.halves[1]);
    return {{Floats(everyOther<0>(low, high)), Floats(everyOther<1>(low, high))}};
  }

  static INLINE Chunk restore(Chunk arranged) {
    const Words even = Words(arranged.halves[0]), odd = Words(arranged.halves[1]);
    return {{Floats(interleave<0>(even, odd)), Floats(interleave<1>(even, odd))}};
  }
};

// Calls visit(chunk, columns); whole chunks get a constant count, so their masks fold away.
template <class Visit>
INLINE void forEachChunk(int columns, const Visit& visit) {
  for (int chunk = 0; chunk < columns / kChunkColumns; ++chunk) visit(chunk, Constant<kChunkColumns>{});
  if (columns % kChunkColumns) visit(columns / kChunkColumns, columns % kChunkColumns);
}

// A chunk of one part of a row's query, scaled so that the logits come out in base 2. Zeros beyond the task's rows.
INLINE Chunk readQuery(const AttentionTask& task, int row, int part, int chunk) {
  if (row >= task.rowCount) return {};
  const int start = chunk * kChunkColumns;
  const Chunk query =
      Elements<float>::readPartial(task.rows[row].query[part] + start, task.keys[part].columns.count - start);
  const float scale = task.scale * kLog2OfE;
  return {{query.halves[0] * scale, query.halves[1] * scale}};
}

INLINE void writeOutput(const AttentionTask& task, int row, int chunk, Chunk sums, float factor) {
  UNROLLED_FOR (half, 2) {
    const int start = chunk * kChunkColumns + half * kLanes;
    storeFloats(task.rows[row].output + start, sums.halves[half] * factor,
                larger(task.values.columns.count - start, 0));
  }
}

// Among the columns [begin, end), gives minus infinity to those that the row does not see.
INLINE void hideUnseen(const LogitsRow& row, int begin, int end) {
  const auto fill = [&](int from, int to) {
    for (; from < to; from += kLanes) storeFloats(row.logits + from, splat(-kInfinity), to - from);
  };
  fill(begin, smaller(row.begin, end));
  fill(larger(row.end, begin), end);
}

// Resolves the addresses of `count` entries, and repeats the last up to `padded`, so that no stale slot is read.
template <class Element>
INLINE void findEntries(const PagedEntries& source, int first, int count, int padded, const Element** entries) {
  const PagePool& pool = source.pool;
  const size_t entryBytes = pool.entryBytes(), pageBytes = pool.pageBytes();
  const int32_t* page = source.pages + first / pool.pageEntries;
  int found = 0;
  if (pool.pageEntries == 1) {
    for (; found < count; ++found)
      entries[found] = reinterpret_cast<const Element*>(pool.data + page[found] * pageBytes);
  }
  for (int slot = first % pool.pageEntries; found < count; ++page, slot = 0) {
    const std::byte* entry = pool.data + *page * pageBytes + slot * entryBytes;
    for (const int stop = smaller(count, found + pool.pageEntries - slot); found < stop; entry += entryBytes) {
      entries[found++] = reinterpret_cast<const Element*>(entry);
    }
  }
  for (int index = count; index < padded; ++index) entries[index] = entries[count - 1];
}

// The biases of `count` entries in base 2, and zeros up to `padded`.
inline __attribute__((noinline)) void readBiases(const AttentionTask& task, int first, int count, int padded,
                                                 float* biases) {
  for (int index = count; index < padded; ++index) biases[index] = 0;
  if (task.bias.pool.pageEntries == 1) {
    const float* slots = reinterpret_cast<const float*>(task.bias.pool.data);
    for (int index = 0; index < count; ++index) biases[index] = slots[task.bias.pages[first + index]] * kLog2OfE;
    return;
  }
  // The next tile's too, since each page of biases is a cache line or so of its own.
  const int pageEntries = task.bias.pool.pageEntries, ahead = smaller(count, task.biasedEntries - first - count);
  for (int entry = first + count; entry < first + count + ahead; entry += pageEntries)
    __builtin_prefetch(task.bias.pool.data + task.bias.pages[entry / pageEntries] * task.bias.pool.pageBytes());
  const int32_t* page = task.bias.pages + first / pageEntries;
  for (int found = 0, slot = first % pageEntries; found < count; ++page, slot = 0) {
    const float* source =
        reinterpret_cast<const float*>(task.bias.pool.data + *page * task.bias.pool.pageBytes()) + slot;
    const int run = smaller(count - found, pageEntries - slot);
    for (int index = 0; index < run; index += kLanes)
      storeFloats(biases + found + index, loadFloats(source + index, run - index) * kLog2OfE, run - index);
    found += run;
  }
}

// Prefetches a list's pages a few lines at a time, so that memory works all through the arithmetic. It takes four
// pages abreast, because the processor's own prefetcher starts afresh in each page and then joins in.
class Lookahead {
 public:
  static constexpr int kPagesAbreast = 4;

  INLINE Lookahead(const PagedEntries& source, int begin, int end)
      : base_(source.pool.data),
        pageBytes_(source.pool.pageBytes()),
        nextPage_(source.pages + larger(begin, 0) / source.pool.pageEntries),
        endPage_(source.pages + (larger(end, 0) + source.pool.pageEntries - 1) / source.pool.pageEntries),
        offset_(pageBytes_),
        stepBytes_(kPagesAbreast * pageBytes_ / divideUp<size_t>(pageBytes_, kLine)) {}

  INLINE void advance(int bytes) {
    int owed = owed_ + bytes;
    size_t offset = offset_;
    for (; owed > 0; owed -= stepBytes_, offset += kLine) {
      if (offset >= pageBytes_) [[unlikely]] {
        if (!turnPages()) break;
        offset = 0;
      }
      UNROLLED_FOR (page, kPagesAbreast) __builtin_prefetch(pages_[page] + offset, 0, 2);
    }
    owed_ = smaller(owed, 0);
    offset_ = offset;
  }

 private:
  static constexpr int kLine = 64;

  INLINE bool turnPages() {
    if (nextPage_ >= endPage_) return false;
    for (const std::byte*& page : pages_)
      page = base_ + *(nextPage_ < endPage_ ? nextPage_++ : endPage_ - 1) * pageBytes_;
    return true;
  }

  const std::byte* base_;
  size_t pageBytes_;
  const int32_t* nextPage_;
  const int32_t* endPage_;
  size_t offset_;
  // What a line of each page pays off. A small page's last line may be far from full.
  int stepBytes_;
  int owed_ = 0;
  const std::byte* pages_[kPagesAbreast] = {};
};

// The entries of a task, a tile at a time. Keys mostly lie in the same entries as the values.
template <class Element>
class TileEntries {
 public:
  explicit TileEntries(const AttentionTask& task)
      : task_(task),
        valueLookahead_(task.values, task.begin, task.end),
        keyLookahead_(lastKeys(), task.begin, task.end) {
    for (int part = 0; part < task.keyPartCount; ++part) {
      keys[part] = withValues(task.keys[part]) ? values : ownKeys_[part];
      firstKeyChunk[part + 1] = firstKeyChunk[part] + chunksOf(task.keys[part].columns.count);
    }
    keyChunks = firstKeyChunk[task.keyPartCount];
  }

  INLINE void find(int first, int count, int padded) {
    findOrRepeat(task_.values, first, count, padded, values);
    for (int part = 0; part < task_.keyPartCount; ++part) {
      if (keys[part] != values) findOrRepeat(task_.keys[part], first, count, padded, ownKeys_[part]);
    }
    if constexpr (std::is_same_v<Element, Widened>) {
      if (task_.values.pool.type == ElementType::Int8) widen(count, padded);
    }
    biased = first >= 0 && first < task_.biasedEntries;
    if (biased) readBiases(task_, first, smaller(count, task_.biasedEntries - first), padded, biases);
  }

  // Prefetches the first entries now, and from then on a tile in every `ticks` calls of `tick`.
  INLINE void startPrefetching(int tile, int ticks) {
    const int valueBytes = task_.values.pool.entryBytes();
    const int keyBytes = withValues(lastKeys()) ? 0 : lastKeys().pool.entryBytes();
    const int lead = larger(tile, smaller(Lookahead::kPagesAbreast * task_.values.pool.pageEntries, 256));
    valueLookahead_.advance(lead * valueBytes);
    keyLookahead_.advance(lead * keyBytes);
    valueBytesPerTick_ = (tile * valueBytes + ticks - 1) / ticks;
    keyBytesPerTick_ = (tile * keyBytes + ticks - 1) / ticks;
  }

  INLINE void tick() {
    valueLookahead_.advance(valueBytesPerTick_);
    if (keyBytesPerTick_) keyLookahead_.advance(keyBytesPerTick_);
  }

  const Element* values[kMaxTileEntries];
  const Element* const* keys[kMaxKeyParts];
  // Each part of the key starts a chunk.
  int firstKeyChunk[kMaxKeyParts + 1] = {};
  int keyChunks;
  // Whether the tile has biases, and if so each entry's.
  bool biased = false;
  float biases[kMaxTileEntries];

 private:
  // Places before the list's start, which no row sees, repeat its first entry.
  static INLINE void findOrRepeat(const PagedEntries& source, int first, int count, int padded,
                                  const Element** entries) {
    const int missing = smaller(larger(-first, 0), count - 1);
    findEntries(source, larger(first, 0), count - missing, padded - missing, entries + missing);
    for (int index = 0; index < missing; ++index) entries[index] = entries[missing];
  }

  INLINE void widen(int count, int padded) {
    const PagePool& pool = task_.values.pool;
    widenEntries(pool, {0, pool.width}, count, padded, values, task_.widened);
    std::byte* tile = task_.widened + widenedTileBytes(pool);
    for (int part = 0; part < task_.keyPartCount; ++part) {
      const PagedEntries& source = task_.keys[part];
      if (keys[part] != values) widenEntries(source.pool, source.columns, count, padded, ownKeys_[part], tile);
      tile += widenedTileBytes(source.pool);
    }
  }

  INLINE const PagedEntries& lastKeys() const { return task_.keys[task_.keyPartCount - 1]; }
  INLINE bool withValues(const PagedEntries& part) const {
    return part.pages == task_.values.pages && part.pool.data == task_.values.pool.data;
  }

  const AttentionTask& task_;
  Lookahead valueLookahead_;
  Lookahead keyLookahead_;
  int valueBytesPerTick_ = 0;
  int keyBytesPerTick_ = 0;
  const Element* ownKeys_[kMaxKeyParts][kMaxTileEntries];
};

// Writes a row's log-sum-exp from its softmax state, which is in base 2, and returns the factor for its output.
INLINE float finishSoftmax(const AttentionRow& row, float largest, float sum) {
  *row.logSumExp = sum == 0 ? -kInfinity : largest * kLogOf2 + __builtin_logf(sum);
  return sum == 0 ? 0 : 1 / sum;
}

}  // namespace headshard::cpu::HEADSHARD_FORM
