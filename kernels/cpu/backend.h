#pragma once

#include "collectives/collectives.h"
#include "core/backend.h"
#include "cpu/form.h"

namespace headshard::cpu {

// `collectives` is null for a rank that is alone.
std::unique_ptr<Backend> openBackend(const Form& form, int threads, bool exact, bool invariant,
                                     std::unique_ptr<Collectives> collectives);

}  // namespace headshard::cpu
