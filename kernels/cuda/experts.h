// A mixture of experts. The host never learns which were chosen.
#pragma once

#include "cuda/fused_matmul.h"

namespace headshard::cuda {

void route(Context& context, const View& logits, const float* bias, const Routing& routing, Choice* choices);

// Sorts choices into groups of one expert each.
Slots groupChoices(Context& context, const Choice* choices, int count, std::span<const Matrix* const> experts,
                   Scratch::Lease& scratch);

}  // namespace headshard::cuda
