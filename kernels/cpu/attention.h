#pragma once

#include "cpu/context.h"
#include "cpu/page_directory.h"

namespace headshard::cpu {

// Cuts attention over pages into tasks for the threads.
class PagedAttention {
 public:
  explicit PagedAttention(Context& context) : context_(context) {}

  void attend(const Attention& attention);
  void merge(const PartialAttention& source, const PartialAttention& target);

 private:
  // Query rows of one sequence and cache head, counted token by token and then head by head.
  struct Block {
    const AttentionKernel* kernel;
    int length;
    int biasedEntries;
    int releasedEntries;
    const int32_t* valuePages;
    const int32_t* keyPages[kMaxKeyParts];
    int firstToken;
    int cacheHead;
    int firstRow;
    int rowCount;
    int begin;
    int end;
    // Splits are counted from here, which may be before `begin`.
    int origin;
    int splitEntries;
    int splits;
    // Each split is a task. Otherwise one task takes them in turn, and keeps their results in its thread's scratch.
    bool shared;
    // Where the splits' results wait to be merged, and how many are still missing.
    size_t partialsOffset;
    int unfinishedSplits;
  };

  struct Task {
    int block;
    int split;
  };

  static Block findLists(const Attention& attention, const DirectoryReader& directory, const SequenceRecord& sequence,
                         int head);
  const AttentionKernel& kernelFor(int tokens, int group) const;
  void cutEntries(Block& block, bool decoding, int group) const;
  size_t plan(const Attention& attention, const DirectoryReader& directory);
  void runSplit(const Attention& attention, const DirectoryReader& directory, Block& block, int split, float* partials,
                int thread);
  void mergeSplits(const Attention& attention, const Block& block, const float* partials);

  Context& context_;
  Scratch partials_;
  // The start of each thread's scratch.
  size_t widenedBytes_ = 0;
  // Its end, for blocks that are not shared.
  size_t ownPartialValues_ = 0;
  std::vector<Block> blocks_;
  std::vector<Task> tasks_;
};

}  // namespace headshard::cpu
