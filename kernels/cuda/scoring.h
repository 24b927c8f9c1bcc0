// Attention weights written out, and their sums, by which policies choose the entries to keep.
#pragma once

#include "cuda/context.h"

namespace headshard::cuda {

void logits(Context& context, const KeyLogits& logits);
void softmax(Context& context, const View& values, const PeakCounts& peaks);
void sumRows(Context& context, const View& source, const View& target);

}  // namespace headshard::cuda
