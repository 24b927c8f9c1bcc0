// Clusters of keys, and the choice of those that attention reads or approximates.
#pragma once

#include "cuda/context.h"

namespace headshard::cuda {

void clusterRows(Context& context, const Clustering& clustering);
void chooseClusters(Context& context, const ClusterChoice& choice);

}  // namespace headshard::cuda
