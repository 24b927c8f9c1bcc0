#pragma once

#include "cuda/context.h"

namespace headshard::cuda {

void attendThresholded(Context& context, const ThresholdedAttention& attention);

}  // namespace headshard::cuda
