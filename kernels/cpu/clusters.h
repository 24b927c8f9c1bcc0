// Clusters of keys, and the choice of those that attention reads or approximates.
#pragma once

#include "cpu/context.h"

namespace headshard::cpu {

void clusterRows(Context& context, const Clustering& clustering);
void chooseClusters(Context& context, const ClusterChoice& choice);

}  // namespace headshard::cpu
