// Attention for many query rows, as in prefill. Lanes run along the rows, and both products are the same small matrix
// product, with single words of the tile broadcast. A tile is kept as [chunk][entry][word], so every stride is
// constant.
#pragma once

#include "cpu/vector/row_softmax.h"

namespace headshard::cpu::HEADSHARD_FORM {

// `Operands` says what a 32-bit word holds: kDepth terms of a sum.
template <class Operands, int Vectors>
class ManyRows {
  using Element = typename Operands::Element;
  using PerRow = Floats[Vectors];

  static constexpr int kDepth = Operands::kDepth;
  static constexpr int kKeyWords = kChunkColumns / kDepth;
  // Entries, or columns of the values, whose sums fit in the registers together.
  static constexpr int kBand = (kLanes == 16 ? 8 : 4) * (Vectors == 1 ? 2 : 1);

 public:
  explicit ManyRows(const AttentionTask& task)
      : task_(task),
        entries_(task),
        softmax_(task),
        keyChunks_(entries_.keyChunks),
        valueChunks_(chunksOf(task.values.columns.count)),
        tile_(tileFor(keyChunks_)),
        valuesAreKeys_(kDepth == 1 && entries_.keys[0] == entries_.values &&
                       task.keys[0].columns.start == task.values.columns.start &&
                       task.keys[0].columns.count >= task.values.columns.count),
        queries_(reinterpret_cast<PerRow*>(task.scratch)),
        outputs_(queries_ + keyChunks_ * kKeyWords),
        words_(reinterpret_cast<uint32_t*>(outputs_ + valueChunks_ * kChunkColumns)) {}

  void run() {
    entries_.startPrefetching(tile_, (tile_ * keyChunks_ + valueChunks_ * kChunkColumns) / kBand);
    transposeQueries<2 / kDepth>(task_, queries_,
                                 [](Chunk query, int index) { return Operands::queryWords(query, index); });
    std::memset(outputs_, 0, sizeof(PerRow) * valueChunks_ * kChunkColumns);
    for (int first = task_.begin; first < task_.end; first += tile_) {
      const int count = smaller(tile_, task_.end - first), padded = (count + kBand - 1) / kBand * kBand;
      entries_.find(first, count, padded);
      copyKeys(padded);
      score(padded);
      weigh(first, padded);
      if (!valuesAreKeys_) copyValues(padded);
      accumulate(padded);
    }
    finish();
  }

 private:
  void copyKeys(int count) {
    for (int part = 0; part < task_.keyPartCount; ++part) {
      const Element* const* entries = entries_.keys[part];
      forEachChunk(task_.keys[part].columns.count, [&](int chunk, auto columns) {
        const int start = task_.keys[part].columns.start + chunk * kChunkColumns;
        uint32_t* target = words_ + (entries_.firstKeyChunk[part] + chunk) * tile_ * kKeyWords;
        for (int entry = 0; entry < count; ++entry)
          Operands::copyKey(entries[entry] + start, columns, target + entry * kKeyWords);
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
#pragma GCC unroll 2
    for (int term = 0; term < terms; ++term, words += TermStride) {
      UNROLLED_FOR (index, kBand) {
        const Words word = splatWord(words + index * BandStride);
        UNROLLED_FOR (vector, Vectors)
          sums[index][vector] = Operands::addProduct(word, Words(perRow[term][vector]), sums[index][vector]);
      }
    }
  }

  __attribute__((noinline)) void score(int count) {
    for (int first = 0; first < count; first += kBand) {
      PerRow sums[kBand] = {};
      for (int chunk = 0; chunk < keyChunks_; ++chunk) {
        entries_.tick();
        multiplyBand<kKeyWords, 1>(words_ + (chunk * tile_ + first) * kKeyWords, queries_ + chunk * kKeyWords,
                                   kKeyWords, sums);
      }
      UNROLLED_FOR (index, kBand) {
        UNROLLED_FOR (vector, Vectors) weights_[first + index][vector] = sums[index][vector];
      }
    }
  }

  // Turns the tile's logits into words of weights, in place.
  __attribute__((noinline)) void weigh(int first, int count) {
    if (entries_.biased) softmax_.addBiases(weights_, entries_.biases, count);
    softmax_.observe(weights_, first, count);
    PerRow largest, sums = {};
    UNROLLED_FOR (vector, Vectors) largest[vector] = softmax_.largest[vector];
    for (int word = 0; word < count / kDepth; ++word) {
      UNROLLED_FOR (vector, Vectors) {
        Floats terms[kDepth];
        UNROLLED_FOR (term, kDepth) {
          terms[term] = powerOfTwo(weights_[word * kDepth + term][vector] - largest[vector]);
          sums[vector] += terms[term];
        }
        weights_[word][vector] = Floats(Operands::pack(terms));
      }
    }
    UNROLLED_FOR (vector, Vectors) softmax_.sums[vector] += sums[vector];
  }

  __attribute__((noinline)) void accumulate(int count) {
    for (int column = 0; column < valueChunks_ * kChunkColumns; column += kBand) {
      entries_.tick();
      PerRow* outputs = outputs_ + column;
      PerRow sums[kBand];
      UNROLLED_FOR (index, kBand) {
        UNROLLED_FOR (vector, Vectors) sums[index][vector] = outputs[index][vector] * softmax_.decays[vector];
      }
      const uint32_t* words = words_ + column / kChunkColumns * tile_ * kChunkColumns + column % kChunkColumns;
      multiplyBand<1, kChunkColumns>(words, weights_, count / kDepth, sums);
      UNROLLED_FOR (index, kBand) {
        UNROLLED_FOR (vector, Vectors) outputs[index][vector] = sums[index][vector];
      }
    }
  }

  void finish() {
    for (int vector = 0; vector < Vectors; ++vector) {
      const int firstRow = vector * kLanes, rows = smaller(kLanes, task_.rowCount - firstRow);
      float factors[kLanes];
      for (int lane = 0; lane < rows; ++lane) factors[lane] = softmax_.finish(firstRow + lane);
      for (int chunk = 0; chunk < valueChunks_; ++chunk) {
        Words squares[2][kLanes];
        for (int half = 0; half < 2; ++half) {
          UNROLLED_FOR (place, kLanes)
            squares[half][place] = Words(outputs_[(2 * chunk + half) * kLanes + place][vector]);
          transpose(squares[half]);
        }
        for (int lane = 0; lane < rows; ++lane) {
          const Chunk sums = Operands::restoreValues({{Floats(squares[0][lane]), Floats(squares[1][lane])}});
          writeOutput(task_, firstRow + lane, chunk, sums, factors[lane]);
        }
      }
    }
  }

  const AttentionTask& task_;
  TileEntries<Element> entries_;
  RowSoftmax<Vectors> softmax_;
  const int keyChunks_;
  const int valueChunks_;
  const int tile_;
  const bool valuesAreKeys_;
  PerRow* const queries_;
  PerRow* const outputs_;
  uint32_t* const words_;
  PerRow weights_[kLongTile];
};

}  // namespace headshard::cpu::HEADSHARD_FORM
