// The host does not know the lengths of the sequences, so a kernel cuts attention into tasks for the others.
#pragma once

#include "cuda/attention/tile_layout.h"
#include "cuda/directory.cuh"

namespace headshard::cuda {

// Below every log-sum-exp but that of no entries, which is minus infinity.
inline constexpr float kNothingSeen = -1e30f;

constexpr int firstTileEntry(EntryRange entries) { return entries.begin / kTileEntries * kTileEntries; }

// Query rows of one sequence and cache head, counted token by token and then head by head.
struct RowBlock {
  int firstToken;
  int cacheHead;
  int firstRow;
  int rowCount;
  int length;
  int biasedEntries;
  // Of the values, and then of each part of the keys.
  int pagesOffsets[1 + kMaxKeyParts];
  // What any of the rows sees. Splits start at multiples of `splitEntries`.
  EntryRange visible;
  int splitEntries;
  int splits;
  int firstPartial;
};

// One split or one row of a block.
struct BlockPart {
  int block;
  int index;
};

struct PlanCounts {
  unsigned long long partials;
  int tasks;
  int takenTasks;
  int merges;
};

struct QueryRow {
  int token;
  int head;
};

struct RowResult {
  float* values;
  // Null when it is not wanted.
  float* logSumExp;
};

struct Plan {
  Attention attention;
  DirectoryReader directory;
  int group;
  // A block has at most 2 to this power rows.
  int blockShift;
  // Bounds, for the sizes of grids and of the arrays below.
  int mostBlocks;
  int mostSplits;
  int mostSplitRows;

  PlanCounts* counts = nullptr;
  RowBlock* blocks = nullptr;
  BlockPart* tasks = nullptr;
  // The rows whose splits are to be merged, and a result for each split: the output, then its log-sum-exp.
  BlockPart* merges = nullptr;
  float* partials = nullptr;

  constexpr int valueWidth() const { return attention.values.columns.count; }
  constexpr int64_t mostTasks() const { return int64_t{mostBlocks} * mostSplits; }
  constexpr size_t mostPartials() const { return static_cast<size_t>(mostSplitRows) * mostSplits; }

  __device__ QueryRow queryRow(const RowBlock& block, int index) const {
    const int row = block.firstRow + index;
    return {block.firstToken + row / group, block.cacheHead * group + row % group};
  }

  __device__ static EntryRange entriesOf(const RowBlock& block, int split) {
    const int begin = (block.visible.begin / block.splitEntries + split) * block.splitEntries;
    return {max(begin, block.visible.begin), min(begin + block.splitEntries, block.visible.end)};
  }

  __device__ EntryRange entriesOf(const RowBlock& block, int split, int index) const {
    const EntryRange all = entriesOf(block, split);
    const EntryRange own = visibleTo(directory.row(queryRow(block, index).token), block.length);
    return {max(all.begin, own.begin), min(all.end, own.end)};
  }

  __device__ float biasOf(const RowBlock& block, int entry) const {
    if (entry >= block.biasedEntries) return 0;
    const std::byte* slot = directory.slotOf(attention.bias, block.pagesOffsets[0], entry);
    return slot ? *reinterpret_cast<const float*>(slot) : 0;
  }

  __device__ RowResult finalResult(const RowBlock& block, int index) const {
    const QueryRow row = queryRow(block, index);
    const View& logSumExp = attention.output.logSumExp;
    return {attention.output.values.at(row.token, row.head),
            logSumExp.data ? logSumExp.at(row.token, row.head) : nullptr};
  }

  __device__ RowResult result(const RowBlock& block, int split, int index) const {
    if (block.splits == 1) return finalResult(block, index);
    float* values =
        partials + static_cast<size_t>(block.firstPartial + index * block.splits + split) * (valueWidth() + 1);
    return {values, values + valueWidth()};
  }
};

// Launches the planning kernel. `blockRows` is a power of two.
Plan planAttention(Context& context, const Attention& attention, int blockRows);

// The two ways to carry out a plan's tasks, before its splits are merged.
Plan attendInFloats(Context& context, const Attention& attention);
// Empty when an entry is too wide for shared memory or registers.
std::optional<Plan> attendOnTensorCores(Context& context, const Attention& attention);

}  // namespace headshard::cuda
