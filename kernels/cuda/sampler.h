#pragma once

#include "cuda/context.h"

namespace headshard::cuda {

void sample(Context& context, const Sampling& sampling);

}  // namespace headshard::cuda
