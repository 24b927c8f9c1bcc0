#pragma once

#include "cpu/context.h"
#include "cpu/page_directory.h"

namespace headshard::cpu {

// Writes entries into pages, and cuts attention over them into tasks for the threads.
class PagedAttention {
 public:
  explicit PagedAttention(Context& context) : context_(context) {}

  void append(const View& entries, const PageDirectory& directory, const CacheLists& cache);
  void attend(const Attention& attention);

 private:
  // Query rows of one sequence and cache head, counted token by token and then head by head.
  struct Block {
    DirectoryReader::List list;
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

  size_t plan(const Attention& attention, const DirectoryReader& directory);
  void runSplit(const Attention& attention, const DirectoryReader& directory, Split split, float* partials, int thread);
  void merge(const Attention& attention, const Block& block, const float* partials);

  Context& context_;
  Scratch partials_;
  std::vector<Block> blocks_;
  std::vector<Split> splits_;
  std::vector<std::byte*> slots_;
};

}  // namespace headshard::cpu
