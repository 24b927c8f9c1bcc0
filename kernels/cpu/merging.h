// Finds entries with similar keys, and merges them.
#pragma once

#include "cpu/context.h"

namespace headshard::cpu {

void matchNeighbours(Context& context, const Matching& matching);
void mixRows(Context& context, const Mixes& mixes, const View& values);

}  // namespace headshard::cpu
