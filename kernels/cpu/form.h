// A form is the single-threaded kernels compiled for one instruction set. Threads and memory are the callers' concern.
#pragma once

#include <string_view>
#include <vector>

#include "core/operations.h"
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

// Some strips of a matrix times all rows of an input, which `prepareInput` laid out as [row][block].
struct MatmulTask {
  const Panels* panels;
  int firstStrip;
  int endStrip;
  InputKind inputKind;
  const std::byte* input;
  View output;
  std::byte* scratch;
};

// Room for one strip as floats, the largest thing a product unpacks.
constexpr size_t matmulScratchBytes(int blocks) { return sizeof(float) * kStripRows * kBlockColumns * blocks; }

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

inline constexpr int kMaxAttentionRows = 48;
inline constexpr int kMaxTileEntries = 64;

// Queries that share a cache head, over the entries [begin, end) of its list.
struct AttentionTask {
  AttentionRow rows[kMaxAttentionRows];
  int rowCount;
  int begin;
  int end;
  PagedEntries keys[kMaxKeyParts];
  int keyPartCount;
  PagedEntries values;
  float scale;
  std::byte* scratch;
};

// Room for a task's queries, outputs and one tile, each padded to whole vectors.
constexpr size_t attentionScratchBytes(int keyWidth, int valueWidth) {
  return sizeof(float) * (kMaxAttentionRows + kMaxTileEntries) * (keyWidth + valueWidth + 32 * (kMaxKeyParts + 1));
}

struct Form {
  std::string_view name;
  // Whether multiplying bfloat16 pairs beats converting them.
  bool multipliesBfloats;
  // The most rows of an attention task, and the most for which lanes should run along the width, not the rows.
  int attentionRows;
  int fewAttentionRows;

  void (*prepareInput)(InputKind kind, const float* values, int count, int leadingZeros, int blocks, std::byte* target);
  void (*multiplyIntegers)(const MatmulTask& task);
  void (*multiplyFloats)(const MatmulTask& task);
  // Writes all blocks of one row, padding included.
  void (*readRow)(const Panels& panels, int row, float* target);
  void (*attendFewRows)(const AttentionTask& task);
  void (*attendManyRows)(const AttentionTask& task);

  void (*addScaled)(const float* source, float factor, int count, float* target);
  void (*rmsNorm)(const float* source, const float* gain, float epsilon, int count, float* target);
  void (*rotate)(const float* table, bool interleaved, int count, float* target);
  void (*gate)(Activation activation, const float* gates, int count, float* target);
  void (*toBfloats)(const float* source, int count, uint16_t* target);
  // The index of the first largest value, or -1 if any is not finite.
  int (*argmax)(const float* values, int count);
  // Writes exp((value - shift) * factor) and returns the sum.
  double (*exponentiate)(const float* values, float shift, float factor, int count, float* target);
};

// The forms that this processor can run, fastest first.
std::vector<std::string_view> supportedForms();
const Form& findForm(std::string_view name);

}  // namespace headshard::cpu
