#pragma once

#include "cpu/context.h"

namespace headshard::cpu {

// Attention weights written out, and their sums, by which policies choose the entries to keep.
class Scoring {
 public:
  explicit Scoring(Context& context) : context_(context) {}

  void logits(const KeyLogits& logits);
  void softmax(const View& values, const PeakCounts& peaks);
  void sumRows(const View& source, const View& target);

 private:
  void planLogits(const KeyLogits& logits);

  Context& context_;
  std::vector<LogitsRow> rows_;
  // One for each run of heads that share their lists, over all the columns.
  std::vector<LogitsTask> groups_;
};

}  // namespace headshard::cpu
