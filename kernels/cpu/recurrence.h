// What a sequence carries from row to row in place of a cache.
#pragma once

#include "cpu/context.h"

namespace headshard::cpu {

void lookBack(Context& context, const LookBack& look);
void deltaRule(Context& context, const DeltaRule& rule);

}  // namespace headshard::cpu
