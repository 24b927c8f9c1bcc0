#pragma once

#include "cuda/context.h"
#include "cuda/weight_layout.h"

namespace headshard::cuda {

void embed(Context& context, const Weights& table, int firstToken, const int32_t* tokens, float scale,
           const View& output);

// Writes rows of `paddedColumns` values: floats in exact mode, and otherwise bfloat16.
void dequantizeRows(Context& context, const Weights& weights, int firstRow, int rowCount, void* target);

}  // namespace headshard::cuda
