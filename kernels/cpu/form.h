// A form is the single-threaded kernels compiled for one instruction set. Threads and memory are the callers' concern.
#pragma once

#include <string_view>
#include <vector>

#include "core/prefill_operations.h"
#include "core/sparse_operations.h"
#include "core/state_operations.h"
#include "cpu/weight_layout.h"

namespace headshard::cpu {

// 32 inputs of a product, rounded to bytes.
struct InputBlock {
  int8_t values[kBlockColumns];
  float scale;
  // Sums of the rounded inputs, which multiply the weights' offsets.
  float sum;
  float halfSums[2];
};

enum class InputKind { Bytes, Floats, Bfloats };

constexpr size_t inputBlockBytes(InputKind kind) {
  return kind == InputKind::Bytes ? sizeof(InputBlock) : kBlockColumns * (kind == InputKind::Floats ? 4 : 2);
}

// Inputs are laid out as [row][block], but bfloat16 ones as [row / 16][block][row % 16], the shape of an AMX tile.
inline constexpr int kBfloatTileRows = 16;

// Some strips of a matrix times all rows of an input.
struct MatmulTask {
  const Panels* panels;
  int firstStrip;
  int endStrip;

  const std::byte* input;
  View output;
  std::byte* scratch;
};

// Unpacked weights that stay in the second-level cache beside the inputs.
inline constexpr size_t kUnpackedBytes = 512 << 10;

// Room for that, and for one strip as floats.
constexpr size_t matmulScratchBytes(int blocks) {
  return kUnpackedBytes + sizeof(float) * kStripRows * kBlockColumns * blocks;
}

// Some columns of the entries in one list.
struct PagedEntries {
  PagePool pool;
  const int32_t* pages;
  ColumnRange columns;
};

struct AttentionRow {
  const float* query[kMaxKeyParts];
  // The entries it sees; they may be none.
  int begin;
  int end;
  float* output;
  float* logSumExp;
};

inline constexpr int kMaxAttentionRows = 64;
inline constexpr int kMaxTileEntries = 128;

// Queries that share a cache head, over the entries [begin, end) of its list. Tiles are counted from `begin`, which may
// lie before the list.
struct AttentionTask {
  AttentionRow rows[kMaxAttentionRows];
  int rowCount;
  int begin;
  int end;
  PagedEntries keys[kMaxKeyParts];
  int keyPartCount;
  PagedEntries values;
  float scale;
  PagedEntries bias;
  int biasedEntries;
  // A widened tile for the values, and then for each part of the keys.
  std::byte* widened;
  std::byte* scratch;
};

// Most kernels read int8 entries from a tile of them that has been widened to floats or bfloat16 values.
constexpr size_t widenedTileBytes(const PagePool& pool) {
  return pool.type == ElementType::Int8 ? sizeof(float) * kMaxTileEntries * pool.width : 0;
}

// Room for a task's queries, outputs and one tile, each padded to whole vectors.
constexpr size_t attentionScratchBytes(int keyWidth, int valueWidth) {
  return sizeof(float) * (kMaxAttentionRows + kMaxTileEntries) * (keyWidth + valueWidth + 32 * (kMaxKeyParts + 1));
}

struct LogitsRow {
  const float* query[kMaxKeyParts];
  // The entries it sees; they may be none.
  int begin;
  int end;
  float* logits;
};

// Columns [begin, end) of the logits of queries that share their lists.
struct LogitsTask {
  std::span<const LogitsRow> rows;
  int begin;
  int end;
  PagedEntries keys[kMaxKeyParts];
  int keyPartCount;
  float scale;
  // Few rows must get the bits of many.
  bool invariant;
  // One widened tile, for each part in turn.
  std::byte* widened;
  std::byte* scratch;
};

// The most keys that are transposed at once, and the room for them with each part padded to whole vectors.
inline constexpr int kMaxKeyTile = 64;
constexpr size_t keyTileBytes(int keyWidth) {
  return sizeof(float) * kMaxKeyTile * (keyWidth + size_t{32} * kMaxKeyParts);
}

// Up to this many rows read their keys in place, if those are whole vectors.
inline constexpr size_t kFewLogitsRows = 8;

inline constexpr int kMaxLanes = 16;

// Rows are counted from the oldest.
struct ForecastTile {
  int unit;
  int firstRow;
  int endRow;
  ColumnRange columns;
};

// The largest tile, and the room for its input and its hidden layer with their margins.
inline constexpr int kForecastRows = 8;
inline constexpr int kForecastColumns = 15 * kMaxLanes;
inline constexpr int kForecastStride = kForecastColumns + 2 * kMaxLanes;
constexpr size_t forecastScratchBytes(int hiddenChannels) {
  return sizeof(float) * kForecastStride * (kForecastRows + 4) * (1 + hiddenChannels);
}

// A key and a column for each value.
constexpr size_t selectionBytes(size_t count) { return 2 * sizeof(int32_t) * (count + 2 * kMaxLanes); }

// One row of weights for some entries of a list.
struct MixTask {
  const float* weights;
  int firstEntry;
  int entries;
  PagedEntries values;
  float* output;
  std::byte* widened;
  std::byte* scratch;
};

constexpr size_t mixScratchBytes(size_t entries, size_t valueWidth) {
  return sizeof(float) * (entries + valueWidth + 3 * kMaxLanes);
}

// In cpu/prefill_tasks.h.
struct HeadGroup;
struct CellSpace;
struct ScanSpace;
struct TileSpace;
struct ScreenedQueries;
struct ScreenSpace;

struct EstimateKernels {
  void (*scoreCells)(const CellScoring& cells, const HeadGroup& group, int firstCell, const CellSpace& space);
  void (*weighTiles)(const TileWeighing& tiles, const HeadGroup& group, int firstTile, int endTile,
                     const TileSpace& space);
};

struct ScreenKernels {
  void (*quantizeQueries)(const Screening& screening, const ScreenedQueries& queries, int unit);
  void (*screenKeys)(const Screening& screening, const ScreenedQueries& queries, int firstBlock, int blocks,
                     const ScreenSpace& space);
};

struct AttentionKernel {
  void (*run)(const AttentionTask& task);
  int mostRows;
};

// Kernels that round their operands to bfloat16, on processors where that is faster. Exact mode never uses them.
struct BfloatKernels {
  bool (*suits)(WeightType type, int rows);
  void (*multiply)(const MatmulTask& task);
  AttentionKernel attention;
  int attentionFromRows;
  double (*spin)(int rounds);
};

struct Form {
  std::string_view name;
  const BfloatKernels* bfloats;

  void (*prepareInput)(InputKind kind, const float* values, int count, int leadingZeros, int blocks, size_t blockStride,
                       std::byte* target);
  void (*multiplyIntegers)(const MatmulTask& task);
  void (*multiplyFloats)(const MatmulTask& task);
  // Writes all blocks of one row, padding included.
  void (*readRow)(const Panels& panels, int row, float* target);
  // Lanes run along the columns in the first, and along the query rows in the second.
  AttentionKernel attendFewRows;
  AttentionKernel attendManyRows;
  // For few rows, with the bits of the second.
  AttentionKernel attendFewAsMany;
  int manyRowsFrom;
  void (*logits)(const LogitsTask& task);
  void (*matchChunk)(const Matching& matching, int firstItem, std::byte* scratch);
  // Finds the nearest centroid of kMaxKeyTile rows, given half of each one's squared norm.
  void (*assignTile)(const Clustering& clustering, int firstRow, const float* centroids, const float* halfSquares,
                     std::byte* scratch);
  // The largest of each page of columns, over all heads of the first row.
  void (*poolPages)(const View& weights, int pageEntries, float* target);
  void (*forecast)(const Forecast& forecast, const ForecastTile& tile, std::byte* scratch);
  // The places of the `wanted` largest values, from one to all of them, in ascending order. They lie in the scratch.
  const int32_t* (*selectLargest)(const float* values, int count, int wanted, bool laterWinsTies, std::byte* scratch);
  void (*sparsifyRow)(const Sparsification& sparse, int row, int head, std::byte* scratch);
  void (*mixRow)(const MixTask& task);
  // Turns the first view's scores into weights, and marks those that are not 0. Returns how many had no mark before.
  // `weighed` is padded to whole vectors.
  int (*weighSurvivors)(const ThresholdedAttention& attention, float threshold, const float* inhibitory, int count,
                        float* scores, int32_t* weighed);
  void (*deltaBand)(const DeltaRule& rule, const RunRecord& run, int head, int band);
  void (*findAnchors)(const AnchorScan& scan, const HeadGroup& group, int firstEntry, const ScanSpace& space);
  EstimateKernels estimates;
  // What stands in for those outside the exact mode.
  EstimateKernels roundedEstimates;
  ScreenKernels screen;

  void (*addScaled)(const float* source, float factor, int count, float* target);
  // There is one factor, or one for each value.
  void (*multiply)(const float* factors, int factorCount, int count, float* target);
  void (*rmsNorm)(const float* source, const float* gain, float epsilon, int count, float* target);
  void (*layerNorm)(const float* source, const float* gain, const float* bias, float epsilon, int count, float* target);
  void (*rotate)(const float* table, bool interleaved, int count, float* target);
  void (*activate)(Activation activation, int count, float* target);
  void (*gate)(Activation activation, const float* gates, int count, float* target);
  // Between floats and an entry of the pool's type.
  void (*storeEntry)(const float* source, const PagePool& pool, std::byte* slot);
  void (*loadEntry)(const std::byte* slot, const PagePool& pool, float* target);
  // The index of the first largest value, or -1 if any is not finite.
  int (*argmax)(const float* values, int count);
  // Writes exp((value - shift) * factor) and returns the sum.
  double (*exponentiate)(const float* values, float shift, float factor, int count, float* target);
  // In place. Returns how many of the logits were within `margin` of the largest, so none if it is negative.
  int (*softmax)(float* values, int count, float margin);

  // For measuring the machine: reads memory, and does nothing but multiply-adds, whose operations it counts.
  void (*stream)(const std::byte* data, size_t bytes);
  double (*spin)(int rounds);
};

// The forms that this processor can run, fastest first.
std::vector<std::string_view> supportedForms();
Form findForm(std::string_view name);

}  // namespace headshard::cpu
