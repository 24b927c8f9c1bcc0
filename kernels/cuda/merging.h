// Finds entries with similar keys, and merges them.
#pragma once

#include "cuda/context.h"

namespace headshard::cuda {

void matchNeighbours(Context& context, const Matching& matching);
void mixRows(Context& context, const Mixes& mixes, const View& values);

}  // namespace headshard::cuda
