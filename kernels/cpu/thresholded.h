#pragma once

#include "cpu/context.h"
#include "cpu/page_directory.h"

namespace headshard::cpu {

// Cuts attention with thresholds into tasks for the threads. A row's result is the sum, in order, of those of its
// splits.
class ThresholdedScan {
 public:
  explicit ThresholdedScan(Context& context) : context_(context) {}

  void attend(const ThresholdedAttention& attention);

 private:
  // Some tokens of one sequence, with all the query heads of one cache head.
  struct Block {
    DirectoryReader::List list;
    int cacheHead;
    int firstToken;
    int tokens;
    // The entries that any of them sees.
    Visible seen;
    // Splits are counted from here, which may be before the list.
    int origin;
    int splits;
    // Each split is a task, whose result waits at this offset. Otherwise one task takes them in turn.
    bool shared;
    size_t partialsOffset;
  };

  struct Task {
    int block;
    int split;
  };

  size_t plan(const ThresholdedAttention& attention, const DirectoryReader& directory);
  void runSplit(const ThresholdedAttention& attention, const DirectoryReader& directory, const Block& block, int split,
                float* partial, std::byte* scratch) const;
  void addSplit(const ThresholdedAttention& attention, const Block& block, int split, const float* partial) const;

  Context& context_;
  Scratch partials_;
  std::vector<Block> blocks_;
  std::vector<Task> tasks_;
};

}  // namespace headshard::cpu
