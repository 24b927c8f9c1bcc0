// The arguments of the device operations. kernels/program.ts and cache-program.ts say what each one computes.
#pragma once

#include <cstddef>
#include <cstdint>
#include <span>

#include "core/page_pool.h"
#include "core/weight_type.h"

namespace headshard {

// Floats indexed by [row][head][column], already checked to lie inside their buffer.
struct View {
  float* data;
  size_t rowStride;
  size_t headStride;
  int rows;
  int heads;
  int width;

  constexpr float* at(size_t row, size_t head = 0) const { return data + row * rowStride + head * headStride; }
};

struct MatrixShape {
  WeightType type;
  int rows;
  int columns;
  // Columns of the first stored block that come before the slice.
  int skippedColumns;
};

// Weights in the layout of one back end.
struct Matrix {
  explicit Matrix(const MatrixShape& shape) : shape(shape) {}
  virtual ~Matrix() = default;
  const MatrixShape shape;
};

struct Product {
  View input;
  const Matrix* matrix;
  View output;
};

enum class Activation { Silu, Gelu, Sigmoid };

enum class Reduction { Sum, Max };

// The records of a step's page directory, as worker/kv/page-directory.ts writes them.
struct SequenceRecord {
  int32_t firstRow;
  int32_t rowCount;
  int32_t listsOffset;
};

struct ListRecord {
  int32_t pagesOffset;
  int32_t length;
  // How many of the first entries have a bias.
  int32_t biasedEntries;
  // Those that a window has let go of, which came before the first.
  int32_t releasedEntries;
};

// Counted from the end of a list, since the heads of one sequence may differ in length.
struct RowRecord {
  int32_t hiddenEntries;
  int32_t visibleEntries;
  // 0 when another rank keeps this token.
  int32_t stored;
};

// Its sequences may cover only some rows of the batch. Operations leave the others alone.
struct PageDirectory {
  std::span<const int32_t> words;
  int sequencesOffset;
  int sequenceCount;
  int rowsOffset;
};

// `count` page lists of each sequence, one per cache head, and the pool they point into.
struct CacheLists {
  PagePool pool;
  int first;
  int count;
};

struct ColumnRange {
  int start;
  int count;
};

struct CachedColumns {
  CacheLists cache;
  ColumnRange columns;
};

// A logit is the sum of one dot product per part.
struct KeyPart {
  View queries;
  CachedColumns keys;
};

inline constexpr int kMaxKeyParts = 2;

// Outputs of attention over some of the entries, with the log-sum-exp of their logits.
struct PartialAttention {
  View values;
  View logSumExp;
};

struct Attention {
  PageDirectory directory;
  KeyPart keyParts[kMaxKeyParts];
  int keyPartCount;
  CachedColumns values;
  float scale;
  // The log-sum-exp has no data when it is not wanted.
  PartialAttention output;
  // It has no data when there is none.
  PagePool bias;
};

struct PagePair {
  int32_t source;
  int32_t target;
};

struct PageCopies {
  PagePool source;
  const PagePair* pairs;
  int count;
  PagePool target;

  constexpr bool holds(const PagePair& pair) const {
    return pair.source >= 0 && pair.source < source.pageCount && pair.target >= 0 && pair.target < target.pageCount;
  }
};

struct KeyLogits {
  PageDirectory directory;
  KeyPart keyParts[kMaxKeyParts];
  int keyPartCount;
  float scale;
  View target;

  constexpr int listOf(int part, int head) const {
    return int64_t{head} * keyParts[part].keys.cache.count / target.heads;
  }
};

struct PeakCounts {
  // How far below the largest a logit may be.
  float margin;
  // It has no data when nothing is counted.
  View counts;
};

inline constexpr int kMaxMatchChunk = 1024;

struct Match {
  int32_t item;
  float cosine;
};

struct Matching {
  View keys;
  const int32_t* order;
  int count;
  int chunk;
  // One for each even item.
  Match* matches;
};

struct MixRecord {
  int32_t row;
  int32_t termsOffset;
  int32_t termCount;
};

struct MixTerm {
  int32_t row;
  float weight;
};

// The words start with `count` records.
struct Mixes {
  const int32_t* words;
  int64_t wordCount;
  int count;

  constexpr bool holdsTermsOf(const MixRecord& mix) const {
    return mix.termsOffset >= 0 && mix.termCount >= 0 && mix.termsOffset + 2 * int64_t{mix.termCount} <= wordCount;
  }
};

struct Routing {
  int chosen;
  bool sigmoid;
  int groups;
  int keptGroups;
  int scoresPerGroup;
  bool normalize;
  float factor;
};

// One of a row's experts.
struct Choice {
  int32_t expert;
  float weight;
};

// The records of a sampling batch, as kernels/sampling.ts writes and reads them.
struct SamplingRow {
  // The token to score, or -1 to draw one.
  int32_t target;
  // -1 when no log-probabilities are wanted.
  int32_t topCount;
  int32_t topK;
  float temperature;
  float topP;
  float minP;
  float repetitionPenalty;
  float uniform;
  int32_t firstAdjustment;
  int32_t adjustmentCount;
};

struct LogitAdjustment {
  int32_t token;
  int32_t repeated;
  float bias;
  float penalty;
};

struct RankedToken {
  int32_t token;
  float logprob;
};

inline constexpr int kMaxTopLogprobs = 20;

struct SampledRow {
  // Token -1 means that the logits were not finite.
  RankedToken chosen;
  RankedToken top[kMaxTopLogprobs];
};

struct Sampling {
  View logits;
  const SamplingRow* rows;
  std::span<const LogitAdjustment> adjustments;
  SampledRow* results;
};

}  // namespace headshard
