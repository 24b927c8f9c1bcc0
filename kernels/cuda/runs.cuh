#pragma once

#include "core/state_operations.h"
#include "cuda/kernel.cuh"

namespace headshard::cuda {

// Returns a copy of the runs in the scratch, in which a bad one has been reported and has no rows.
const RunRecord* checkRuns(Context& context, const Runs& runs, const Faults& faults);

}  // namespace headshard::cuda
