#pragma once

#include "cpu/context.h"

namespace headshard::cpu {

void attendRetained(Context& context, const RetainedAttention& retained);

}  // namespace headshard::cpu
