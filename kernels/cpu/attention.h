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
    const int32_t* valuePages;
    const int32_t* keyPages[kMaxKeyParts];
    int firstToken;
    int cacheHead;
    int firstRow;
    int rowCount;
    int begin;
    int end;
    int splitEntries;
    int splits;
    // Where the splits' results wait to be merged, and how many are still missing.
    size_t partialsOffset;
    int unfinishedSplits;
  };

  struct Split {
    int block;
    int index;
  };

  static Block findLists(const Attention& attention, const DirectoryReader& directory, const SequenceRecord& sequence,
                         int head);
  const AttentionKernel& kernelFor(int tokens, int group) const;
  size_t plan(const Attention& attention, const DirectoryReader& directory);
  void runSplit(const Attention& attention, const DirectoryReader& directory, Split split, float* partials, int thread);
  void mergeSplits(const Attention& attention, const Block& block, const float* partials);

  Context& context_;
  Scratch partials_;
  // The start of each thread's scratch.
  size_t widenedBytes_ = 0;
  std::vector<Block> blocks_;
  std::vector<Split> splits_;
};

}  // namespace headshard::cpu
