#pragma once

#include "core/operations.h"

namespace headshard {

// The ranks of one replica. All make the same calls in the same order, and all get the same bits.
// A call throws once its deadline passes or `abort` is called.
class Collectives {
 public:
  virtual ~Collectives() = default;
  virtual void allReduce(std::span<float> values, Reduction reduction) = 0;
  // Gives every rank the values of rank `root`.
  virtual void broadcast(std::span<float> values, int root) = 0;
  // Fills in the columns that the other ranks hold.
  virtual void allGather(const View& values, std::span<const ColumnRange> columnsByRank) = 0;
  virtual void abort() = 0;
};

}  // namespace headshard
