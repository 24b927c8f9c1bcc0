#pragma once

#include "cpu/context.h"

namespace headshard::cpu {

void sample(Context& context, const Sampling& sampling);

}  // namespace headshard::cpu
