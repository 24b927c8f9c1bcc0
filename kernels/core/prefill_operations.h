// The arguments of the operations that estimate a prompt's attention. kernels/prefill-program.ts says what each one
// computes.
#pragma once

#include "core/operations.h"

namespace headshard {

// Keeps sums of positions far from overflow.
inline constexpr int kMaxPromptBlock = 1 << 24;

// The queries of one sequence's last rows, and all its keys. Only the device knows how many of those there are.
struct Prompt {
  PageDirectory directory;
  KeyPart keyParts[kMaxKeyParts];
  int keyPartCount;
  float scale;

  constexpr int rows() const { return keyParts[0].queries.rows; }
  constexpr int heads() const { return keyParts[0].queries.heads; }
  constexpr int lists() const { return keyParts[0].keys.cache.count; }
  constexpr int width() const { return keyParts[0].queries.width + (keyPartCount > 1 ? keyParts[1].queries.width : 0); }
  constexpr int listOf(int part, int head) const { return int64_t{head} * keyParts[part].keys.cache.count / heads(); }
  constexpr int firstHeadOf(int list) const { return divideUp<int64_t>(int64_t{list} * heads(), lists()); }
};

// What the count of entries must fit: the rows begin on a multiple of `rowUnit`, and a column covers `columnEntries`.
struct PromptGrid {
  int rowUnit;
  int columnEntries;
  int columns;

  constexpr bool alignsWith(int firstPosition) const { return firstPosition >= 0 && firstPosition % rowUnit == 0; }
  constexpr bool covers(int length) const { return length <= int64_t{columns} * columnEntries; }
};

struct CellScoring {
  Prompt prompt;
  int size;
  bool antidiagonal;
  int block;
  View target;

  constexpr PromptGrid grid() const { return {size, size, target.width}; }
  constexpr int entryOf(int row) const { return antidiagonal ? size - 1 - row : row; }
  // The first cell that is hidden from the rows at a position.
  constexpr int endCell(int position) const { return (position / block + 1) * (block / size); }
};

struct AnchorRule {
  int segment;
  float cosine;
};

struct AnchorScan {
  Prompt prompt;
  AnchorRule rule;
  int forced;
  int first;
  View runs;

  constexpr PromptGrid grid() const { return {1, 1, runs.width}; }
};

struct TileWeighing {
  Prompt prompt;
  AnchorRule rule;
  bool counted;
  View runs;
  View target;

  constexpr PromptGrid grid() const { return {rule.segment, rule.segment, target.width}; }
};

struct Screening {
  Prompt prompt;
  int rowBlock;
  int keyBlock;
  int bits;
  int local;
  View cutoffs;
  View enough;
  View target;

  constexpr PromptGrid grid() const { return {rowBlock, keyBlock, target.width}; }
  constexpr int levels() const { return (1 << (bits - 1)) - 1; }
  // A block of rows screens the key blocks from 1 up to this one. They are whole, and come before its rows.
  constexpr int endKeyBlock(int firstPosition) const { return (firstPosition + rowBlock - local) / keyBlock; }
};

}  // namespace headshard
