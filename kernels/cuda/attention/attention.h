#pragma once

#include "cuda/context.h"

namespace headshard::cuda {

void attend(Context& context, const Attention& attention);
void merge(Context& context, const PartialAttention& source, const PartialAttention& target);

}  // namespace headshard::cuda
