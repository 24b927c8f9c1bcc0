// Products that dequantise weights in registers, and the inputs that they and cuBLAS read.
#pragma once

#include "cuda/context.h"
#include "cuda/weight_layout.h"

namespace headshard::cuda {

// The tokens of one tensor-core product.
inline constexpr int kTileSlots = 8;
inline constexpr int kWideGroupSlots = 4 * kTileSlots;
// As many as fit a launch's arguments.
inline constexpr int kMostJobs = 32;

// The vectors to multiply, in groups that each read the weights once. A vector is one head of one row of a view.
struct Slots {
  // kTileSlots, or outside exact mode also kWideGroupSlots.
  int perGroup;
  int groups;
  int vectorCount;
  // Experts sort the vectors: each slot has one or -1, and each group has its expert's weights or null.
  const int* vectors = nullptr;
  const std::byte* const* weights = nullptr;

  constexpr int count() const { return groups * perGroup; }
  constexpr int vectorIn(int slot) const { return vectors ? vectors[slot] : slot < vectorCount ? slot : -1; }
};

constexpr float* vectorOf(const View& view, int vector) { return view.at(vector / view.heads, vector % view.heads); }

enum class InputLayout {
  // A row of `paddedColumns` for each slot.
  FloatRows,
  BfloatRows,
  // [tile of slots][step][piece][lane], so that a warp reads its operands in whole lines.
  BfloatOperands,
};

struct Inputs {
  struct Job {
    View values;
    Weights weights;
    std::byte* prepared;
  };

  Job jobs[kMostJobs];
  int jobCount;
  Slots slots;
  InputLayout layout;
};

// All of one weight type.
struct FusedProducts {
  struct Job {
    const std::byte* prepared;
    Weights weights;
    View output;
  };

  Job jobs[kMostJobs];
  int jobCount;
  Slots slots;
};

constexpr size_t preparedBytes(const Weights& weights, const Slots& slots, InputLayout layout) {
  const size_t columns =
      layout == InputLayout::BfloatOperands ? weights.steps() * kStepColumns : weights.paddedColumns();
  return slots.count() * columns * (layout == InputLayout::FloatRows ? 4 : 2);
}

// Lines each input up with the blocks of its weights.
void prepareInputs(Context& context, const Inputs& inputs);
// Reads FloatRows in exact mode, and otherwise BfloatOperands.
void multiplyFused(Context& context, const FusedProducts& products);

}  // namespace headshard::cuda
