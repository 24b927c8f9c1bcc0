// Attention weights that are mostly zero, and the values that they weigh.
#pragma once

#include "cuda/context.h"

namespace headshard::cuda {

void sparsify(Context& context, const Sparsification& sparse);
void mixValues(Context& context, const ValueMix& mix);

}  // namespace headshard::cuda
