#include "cpu/vector/kernels.h"

#define QUOTED(name) #name
#define NAME_OF(name) QUOTED(name)

namespace headshard::cpu::HEADSHARD_FORM {

static_assert(kRowVectors * kLanes <= kMaxAttentionRows);

extern constinit const Form kForm{
    .name = NAME_OF(HEADSHARD_FORM),
    .multipliesBfloats = HEADSHARD_BFLOAT_DOT,
    .attentionRows = kRowVectors * kLanes,
    .fewAttentionRows = kFewRows,
    .prepareInput = prepareInput,
    .multiplyIntegers = multiplyIntegers,
    .multiplyFloats = multiplyFloats,
    .readRow = readRow,
    .attendFewRows = attendFewRows,
    .attendManyRows = attendManyRows,
    .addScaled = addScaled,
    .rmsNorm = rmsNorm,
    .rotate = rotate,
    .gate = gate,
    .toBfloats = toBfloats,
    .argmax = argmax,
    .exponentiate = exponentiate,
};

}  // namespace headshard::cpu::HEADSHARD_FORM
