// Operations on one row at a time. Their arguments are those of core/backend.h.
#pragma once

#include "cuda/context.h"

namespace headshard::cuda {

void copy(Context& context, const View& source, const View& target);
void gatherRows(Context& context, const View& source, const int32_t* rows, const View& target);
void add(Context& context, const View& source, const View& target);
void multiply(Context& context, const View& source, const View& target);
void rmsNorm(Context& context, const View& source, const View& gain, float epsilon, const View& target);
void layerNorm(Context& context, const View& source, const View& gain, const View& bias, float epsilon,
               const View& target);
void rotaryTable(Context& context, const int32_t* positions, const View& frequencies, float amplitude,
                 const View& table);
void rotate(Context& context, const View& table, bool interleaved, const View& target);
void activate(Context& context, Activation activation, const View& target);
void gate(Context& context, Activation activation, const View& gates, const View& target);
void sumChoices(Context& context, const View& values, const Choice* choices, const View& target);

}  // namespace headshard::cuda
