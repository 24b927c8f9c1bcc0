#pragma once

#include <optional>

#include "collectives/nccl_group.h"
#include "core/backend.h"

namespace headshard::cuda {

// `group` is empty for a rank that is alone.
std::unique_ptr<Backend> openBackend(int ordinal, bool exact, const std::optional<NcclGroup::Options>& group);

}  // namespace headshard::cuda
