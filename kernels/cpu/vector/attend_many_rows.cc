// Attention for many query rows, as in prefill. Lanes run along the rows, so the softmax never crosses lanes, and both
// products are the same small matrix product, with single values of the tile broadcast.
#include "cpu/vector/paged_reader.h"

namespace headshard::cpu::HEADSHARD_FORM {
namespace {

// The operands of the products are 32-bit words that each hold `kDepth` terms of a sum. A tile is kept as
// [chunk][entry][word], which makes every stride a constant.
template <class Source>
struct FloatWords {
  using Element = Source;
  static constexpr int kDepth = 1;

  static INLINE Floats addProduct(Words a, Words b, Floats sum) { return multiplyAdd(Floats(a), Floats(b), sum); }
  static INLINE Words pack(const Floats* terms) { return Words(terms[0]); }
  static INLINE unsigned keyPlaceOf(unsigned column) { return Elements<Element>::placeOf(column); }

  static INLINE void copyKey(const Element* source, int columns, uint32_t* target) {
    const Chunk chunk = Elements<Element>::readPartial(source, columns);
    store(target, chunk.halves[0]);
    store(target + kLanes, chunk.halves[1]);
  }

  static INLINE void copyValue(const Element* const* entries, int start, int columns, uint32_t* target) {
    copyKey(entries[0] + start, columns, target);
  }
};

#if HEADSHARD_BFLOAT_DOT
// Keys pair neighbouring columns, as they are stored. Values pair neighbouring entries.
struct BfloatWords {
  using Element = uint16_t;
  static constexpr int kDepth = 2;

  static INLINE Floats addProduct(Words a, Words b, Floats sum) { return multiplyAddPairs(a, b, sum); }
  static INLINE Words pack(const Floats* terms) { return packBfloats(terms[0], terms[1]); }
  static INLINE unsigned keyPlaceOf(unsigned column) { return column; }

  static INLINE void copyKey(const Element* source, int columns, uint32_t* target) {
    store(target, loadPartial(source, 2 * columns));
  }

  static INLINE void copyValue(const Element* const* entries, int start, int columns, uint32_t* target) {
    const Words first = loadPartial(entries[0] + start, 2 * columns),
                second = loadPartial(entries[1] + start, 2 * columns);
    store(target, (first & 0xffff) | (second << 16));
    store(target + kLanes, (first >> 16) | (second & 0xffff0000));
  }
};
#endif

template <class Operands, int Vectors>
class ManyRows {
  using Element = typename Operands::Element;
  // One value for each query row.
  using PerRow = Floats[Vectors];

  static constexpr int kDepth = Operands::kDepth;
  static constexpr int kKeyWords = kChunkColumns / kDepth;
  // Entries, or columns of the values, whose sums fit in the registers together.
  static constexpr int kBand = (kLanes == 16 ? 8 : 4) * (Vectors == 1 ? 2 : 1);

 public:
  explicit ManyRows(const AttentionTask& task)
      : task_(task),
        entries_(task),
        keyChunks_(entries_.keyChunks),
        valueChunks_(chunksOf(task.values.columns.count)),
        // Wide entries go in shorter tiles, to stay in the first-level cache.
        tile_(keyChunks_ * kChunkColumns > 128 ? kMaxTileEntries / 2 : kMaxTileEntries),
        valuesAreKeys_(kDepth == 1 && entries_.keys[0] == entries_.values &&
                       task.keys[0].columns.start == task.values.columns.start &&
                       task.keys[0].columns.count >= task.values.columns.count),
        queries_(reinterpret_cast<PerRow*>(task.scratch)),
        outputs_(queries_ + keyChunks_ * kChunkColumns),
        words_(reinterpret_cast<uint32_t*>(outputs_ + valueChunks_ * kChunkColumns)) {}

  void run() {
    entries_.startPrefetching(tile_, (tile_ * keyChunks_ + valueChunks_ * kChunkColumns) / kBand);
    start();
    for (int first = task_.begin; first < task_.end; first += tile_) {
      const int count = smaller(tile_, task_.end - first), padded = (count + kBand - 1) / kBand * kBand;
      entries_.find(first, count, padded);
      copyKeys(padded);
      score(padded);
      if (first < latestBegin_ || first + padded > earliestEnd_) mask(first, padded);
      weigh(padded);
      if (!valuesAreKeys_) copyValues(padded);
      accumulate(padded);
    }
    finish();
  }

 private:
  static INLINE float& valueOf(PerRow& values, int row) { return reinterpret_cast<float*>(values)[row]; }

  // Packs each run of kDepth terms into one word, in place.
  static INLINE void packTerms(PerRow* terms, int count) {
    if constexpr (kDepth > 1) {
      for (int word = 0; word < count / kDepth; ++word) {
    UNROLLED for (int vector = 0; vector < Vectors; ++vector) {
          const Floats pair[] = {terms[2 * word][vector], terms[2 * word + 1][vector]};
          terms[word][vector] = Floats(Operands::pack(pair));
        }
      }
    }
  }

  void start() {
    std::memset(queries_, 0, sizeof(PerRow) * (keyChunks_ + valueChunks_) * kChunkColumns);
    const float scale = task_.scale * kLog2OfE;
    for (int row = 0; row < task_.rowCount; ++row) {
      const AttentionRow& source = task_.rows[row];
      for (int part = 0; part < task_.keyPartCount; ++part) {
        PerRow* queries = queries_ + entries_.firstKeyChunk[part] * kChunkColumns;
        for (int column = 0, width = task_.keys[part].columns.count; column < width; ++column) {
          valueOf(queries[Operands::keyPlaceOf(column)], row) = source.query[part][column] * scale;
        }
      }
begins_[row / kLanes][row % kLanes] = source.begin;
      ends_[row / kLanes][row % kLanes] = source.end;
      latestBegin_ = larger(latestBegin_, source.begin);
      earliestEnd_ = smaller(earliestEnd_, source.end);
    }
    packTerms(queries_, keyChunks_ * kChunkColumns);
    for (Floats& largest : largest_) largest = splat(kNoLogit);
  }

  // Calls copy(chunk, columns); whole chunks get a constant count, so their masks fold away.
  template <class Copy>
  static INLINE void forEachChunk(int columns, const Copy& copy) {
    for (int chunk = 0; chunk < columns / kChunkColumns; ++chunk) copy(chunk, Constant<kChunkColumns>{});
    if (columns % kChunkColumns) copy(columns / kChunkColumns, columns % kChunkColumns);
  }

  void copyKeys(int count) {
    for (int part = 0; part < task_.keyPartCount; ++part) {
      const Element* const* entries = entries_.keys[part];
    forEachChunk(task_.keys[part].columns.count, [&](int chunk, auto columns) {
      const int start = task_.keys[part].columns.start + chunk * kChunkColumns;
      uint32_t* target = words_ + (entries_.firstKeyChunk[part] + chunk) * tile_ * kKeyWords;
      for (int entry = 0; entry < count; ++entry) Operands::copyKey(entries[entry] + start, columns, target + entry * kKeyWords);
    });
    }
  }

void copyValues(int count) {
    forEachChunk(task_.values.columns.count, [&](int chunk, auto columns) {
      const int start = task_.values.columns.start + chunk * kChunkColumns;
      uint32_t* target = words_ + chunk * tile_ * kChunkColumns;
      for (int word = 0; word < count / kDepth; ++word) {
        Operands::copyValue(entries_.values + word * kDepth, start, columns, target + word * kChunkColumns);
      }
    });
  }

  // sums[i] += the sum over t of words[i * BandStride + t * TermStride] * perRow[t].
  template <int BandStride, int TermStride>
  static INLINE void multiplyBand(const uint32_t* words, const PerRow* perRow, int terms, PerRow (&sums)[kBand]) {
    _Pragma("GCC unroll 2") for (int term = 0; term < terms; ++term, words += TermStride) {
      UNROLLED for (int index = 0; index < kBand; ++index) {
        const Words word = splatWord(words + index * BandStride);
        UNROLLED for (int vector = 0; vector < Vectors; ++vector) {
          sums[index][vector] = Operands::addProduct(word, Words(perRow[term][vector]), sums[index][vector]);
        }
      }
    }
  }

  __attribute__((noinline)) void score(int count) {
    for (int first = 0; first < count; first += kBand) {
      PerRow sums[kBand] = {};
      for (int chunk = 0; chunk < keyChunks_; ++chunk) {
        entries_.tick();
        multiplyBand<kKeyWords, 1>(words_ + (chunk * tile_ + first) * kKeyWords, queries_ + chunk * kKeyWords, kKeyWords, sums);
      }
      UNROLLED for (int index = 0; index < kBand; ++index) {
        UNROLLED for (int vector = 0; vector < Vectors; ++vector) weights_[first + index][vector] = sums[index][vector];
      }
    }
  }

  void mask(int first, int count) {
    for (int index = 0; index < count; ++index) {
      UNROLLED for (int vector = 0; vector < Vectors; ++vector) {
        const Ints visible = (begins_[vector] <= first + index) & (ends_[vector] > first + index);
        weights_[index][vector] = visible ? weights_[index][vector] : splat(-kInfinity);
      }
    }
  }

  // One step of the online softmax: turns the tile's logits into weights.
  __attribute__((noinline)) void weigh(int count) {
    PerRow largest, sums;
    UNROLLED for (int vector = 0; vector < Vectors; ++vector) largest[vector] = largest_[vector];
    for (int index = 0; index < count; index += 2) {
      UNROLLED for (int vector = 0; vector < Vectors; ++vector) {
        largest[vector] = larger(larger(weights_[index][vector], weights_[index + 1][vector]), largest[vector]);
      }
    }
    UNROLLED for (int vector = 0; vector < Vectors; ++vector) {
      decays_[vector] = powerOfTwo(largest_[vector] - largest[vector]);
      largest_[vector] = largest[vector];
      sums[vector] = sums_[vector] * decays_[vector];
    }
    for (int index = 0; index < count; ++index) {
      UNROLLED for (int vector = 0; vector < Vectors; ++vector) {
        const Floats weight = powerOfTwo(weights_[index][vector] - largest[vector]);
        weights_[index][vector] = weight;
        sums[vector] += weight;
      }
    }
    UNROLLED for (int vector = 0; vector < Vectors; ++vector) sums_[vector] = sums[vector];
    packTerms(weights_, count);
  }

  __attribute__((noinline)) void accumulate(int count) {
    for (int column = 0; column < valueChunks_ * kChunkColumns; column += kBand) {
      entries_.tick();
      PerRow* outputs = outputs_ + column;
      PerRow sums[kBand];
      UNROLLED for (int index = 0; index < kBand; ++index) {
        UNROLLED for (int vector = 0; vector < Vectors; ++vector) sums[index][vector] = outputs[index][vector] * decays_[vector];
      }
      const uint32_t* words = words_ + column / kChunkColumns * tile_ * kChunkColumns + column % kChunkColumns;
      multiplyBand<1, kChunkColumns>(words, weights_, count / kDepth, sums);
      UNROLLED for (int index = 0; index < kBand; ++index) {
        UNROLLED for (int vector = 0; vector < Vectors; ++vector) outputs[index][vector] = sums[index][vector];
      }
    }
  }

  void finish() {
    for (int row = 0; row < task_.rowCount; ++row) {
      const AttentionRow& target = task_.rows[row];
      const float factor = finishSoftmax(target, valueOf(largest_, row), valueOf(sums_, row));
      for (int column = 0; column < task_.values.columns.count; ++column) {
        target.output[column] = valueOf(outputs_[Elements<Element>::placeOf(column)], row) * factor;
      }
    }
  }

  const AttentionTask& task_;
  TileEntries<Element> entries_;
  const int keyChunks_;
  const int valueChunks_;
  const int tile_;
  const bool valuesAreKeys_;
  PerRow* const queries_;
  PerRow* const outputs_;
  uint32_t* const words_;
  
  int latestBegin_ = 0;
  int earliestEnd_ = INT32_MAX;
  Ints begins_[Vectors] = {};
  Ints ends_[Vectors] = {};
  PerRow largest_;
  PerRow sums_ = {};
  PerRow decays_;
  PerRow weights_[kMaxTileEntries];
  
};

#if HEADSHARD_BFLOAT_DOT
using WordsForBfloats = BfloatWords;
#else
using WordsForBfloats = FloatWords<uint16_t>;
#endif

}  // namespace

void attendManyRows(const AttentionTask& task) {
  withCount<kRowVectors>((task.rowCount + kLanes - 1) / kLanes, [&](auto vectors) {
    if (task.values.pool.type == ElementType::Float32) {
      ManyRows<FloatWords<float>, vectors()>(task).run();
    } else {
      ManyRows<WordsForBfloats, vectors()>(task).run();
    }
  });
}

}  // namespace headshard::cpu::HEADSHARD_FORM
