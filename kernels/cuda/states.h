// Operations with a state for each sequence. Their arguments are those of core/backend.h.
#pragma once

#include "cuda/context.h"

namespace headshard::cuda {

void lookBack(Context& context, const LookBack& look);
void deltaRule(Context& context, const DeltaRule& rule);
void attendRetained(Context& context, const RetainedAttention& retained);

}  // namespace headshard::cuda
