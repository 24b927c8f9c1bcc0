// Summaries and forecasts of pages, and the choice among them.
#pragma once

#include "cpu/context.h"

namespace headshard::cpu {

void boundRows(Context& context, const View& source, const View& least, const View& most);
void chooseLargest(Context& context, const LargestChoice& choice);
void poolWeights(Context& context, const WeightPooling& pooling);
void scoreBlocks(Context& context, const BlockScoring& scoring);
void forecast(Context& context, const Forecast& forecast);

}  // namespace headshard::cpu
