// The arithmetic that ends a row of `sparsify`, the same for all back ends.
#pragma once

#include <cmath>

#include "core/on_device.h"
#include "core/sparse_operations.h"

namespace headshard {

// Masses are sums of exp(logit - largest).
struct SparseRow {
  float largest;
  int visibleCount;
  int keptCount;
  double keptMass;
  double droppedMass;
  // For top-k with more than k visible.
  float lastKept;
  float firstDropped;

  HEADSHARD_ON_DEVICE SparseStatistics statistics(const Sparsification& sparse, const Threshold& threshold) const {
    SparseStatistics found{0, -INFINITY, static_cast<float>(keptCount), 0, 0, 0};
    if (keptCount == visibleCount) return found;
    if (sparse.rule == SparseRule::TopK) {
      const double upper = lastKept, lower = firstDropped;
      found.logitCut = (upper + lower) / 2;
      found.logProbabilityCut = upper - largest + log((1 + exp(lower - upper)) / 2 / (keptMass + droppedMass));
      found.droppedMass = droppedMass;
    } else {
      const double estimate = estimateDropped(sparse, threshold);
      found.logKeptShare = log(keptMass / (keptMass + estimate));
      found.logDroppedShare = log(estimate / (keptMass + estimate));
    }
    return found;
  }

 private:
  HEADSHARD_ON_DEVICE double estimateDropped(const Sparsification& sparse, const Threshold& threshold) const {
    // Keeps the estimate finite under any threshold.
    constexpr double kLargestExponent = 600;
    if (sparse.dropped == DroppedMass::None) return 0;
    if (sparse.dropped == DroppedMass::Exact) return droppedMass;
    if (sparse.dropped == DroppedMass::Offline) return threshold.offlineMass;
    const double exponent = fmin(double{threshold.theta} - largest, kLargestExponent);
    return double{sparse.gamma} * (visibleCount - keptCount) * exp(exponent);
  }
};

}  // namespace headshard
