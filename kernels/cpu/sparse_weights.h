// Attention weights that are mostly zero, and the values that they weigh.
#pragma once

#include "cpu/context.h"

namespace headshard::cpu {

void sparsify(Context& context, const Sparsification& sparse);
void mixValues(Context& context, const ValueMix& mix);

}  // namespace headshard::cpu
