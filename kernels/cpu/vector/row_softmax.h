#pragma once

#include "cpu/vector/paged_reader.h"

namespace headshard::cpu::HEADSHARD_FORM {

// The online softmax of kernels whose lanes run along the query rows, so that nothing crosses lanes.
template <int Vectors>
class RowSoftmax {
 public:
  // One value for each query row.
  using PerRow = Floats[Vectors];

  explicit RowSoftmax(const AttentionTask& task) : task_(task) {
    for (int row = 0; row < task.rowCount; ++row) {
      const AttentionRow& source = task.rows[row];
      begins_[row / kLanes][row % kLanes] = source.begin;
      ends_[row / kLanes][row % kLanes] = source.end;
      latestBegin_ = larger(latestBegin_, source.begin);
      earliestEnd_ = smaller(earliestEnd_, source.end);
    }
    for (Floats& vector : largest) vector = splat(kNoLogit);
  }

  static INLINE void addBiases(PerRow* logits, const float* biases, int count) {
    for (int index = 0; index < count; ++index) {
      UNROLLED_FOR (vector, Vectors) logits[index][vector] += biases[index];
    }
  }

  // Masks the logits of entries from `first` on, an even count of them, and takes in their largest.
  INLINE void observe(PerRow* logits, int first, int count) {
    if (first < latestBegin_ || first + count > earliestEnd_) mask(logits, first, count);
    PerRow next;
    UNROLLED_FOR (vector, Vectors) next[vector] = largest[vector];
    for (int index = 0; index < count; index += 2) {
      UNROLLED_FOR (vector, Vectors)
        next[vector] = larger(larger(logits[index][vector], logits[index + 1][vector]), next[vector]);
    }
    UNROLLED_FOR (vector, Vectors) {
      decays[vector] = powerOfTwo(largest[vector] - next[vector]);
      largest[vector] = next[vector];
      sums[vector] *= decays[vector];
    }
  }

  // Returns the factor for the row's output.
  INLINE float finish(int row) const {
    return finishSoftmax(task_.rows[row], largest[row / kLanes][row % kLanes], sums[row / kLanes][row % kLanes]);
  }

  PerRow largest;
  // Of the weights so far, to which the kernel adds.
  PerRow sums = {};
  // What the outputs so far must be multiplied by, after `observe`.
  PerRow decays;

 private:
  void mask(PerRow* logits, int first, int count) const {
    for (int index = 0; index < count; ++index) {
      UNROLLED_FOR (vector, Vectors) {
        const Ints visible = (begins_[vector] <= first + index) & (ends_[vector] > first + index);
        logits[index][vector] = visible ? logits[index][vector] : splat(-kInfinity);
      }
    }
  }

  const AttentionTask& task_;
  int latestBegin_ = 0;
  int earliestEnd_ = INT32_MAX;
  Ints begins_[Vectors] = {};
  Ints ends_[Vectors] = {};
};

// Lays the queries out as [word][row]. wordsOf(chunk, i) gives the i-th vector of words that a chunk becomes.
template <int VectorsPerChunk, int Vectors, class WordsOf>
void transposeQueries(const AttentionTask& task, Floats (*target)[Vectors], WordsOf wordsOf) {
  for (int part = 0; part < task.keyPartCount; ++part) {
    for (int index = 0; index < VectorsPerChunk * chunksOf(task.keys[part].columns.count); ++index, target += kLanes) {
      for (int vector = 0; vector < Vectors; ++vector) {
        Words square[kLanes];
        for (int lane = 0; lane < kLanes; ++lane) {
          square[lane] =
              wordsOf(readQuery(task, vector * kLanes + lane, part, index / VectorsPerChunk), index % VectorsPerChunk);
        }
        transpose(square);
        UNROLLED_FOR (word, kLanes) target[word][vector] = Floats(square[word]);
      }
    }
  }
}

// Runs Kernel<Element, Vectors> for the task's pool and as few vectors as hold its rows.
template <template <class, int> class Kernel, int MostVectors>
void runForRows(const AttentionTask& task) {
  withCount<MostVectors>((task.rowCount + kLanes - 1) / kLanes, [&](auto vectors) {
    if (readsAsFloats(task.values.pool)) {
      Kernel<float, vectors()>(task).run();
    } else {
      Kernel<uint16_t, vectors()>(task).run();
    }
  });
}

}  // namespace headshard::cpu::HEADSHARD_FORM
