#include "cpu/vector/kernels.h"

#define QUOTED(name) #name
#define NAME_OF(name) QUOTED(name)

namespace headshard::cpu::HEADSHARD_FORM {

static_assert(kRowVectors * kLanes <= kMaxAttentionRows && kLanes <= kMaxLanes);

extern constinit const Form kForm{
    .name = NAME_OF(HEADSHARD_FORM),
    .bfloats = nullptr,
    .prepareInput = prepareInput,
    .multiplyIntegers = multiplyIntegers,
    .multiplyFloats = multiplyFloats,
    .readRow = readRow,
    .attendFewRows = {attendFewRows, kMaxAttentionRows},
    .attendManyRows = {attendManyRows, kRowVectors * kLanes},
    .attendFewAsMany = {attendFewAsMany, kMaxAttentionRows},
    .manyRowsFrom = kLanes == 16 ? 12 : 7,
    .logits = logits,
    .matchChunk = matchChunk,
    .assignTile = assignTile,
    .poolPages = poolPages,
    .forecast = forecast,
    .selectLargest = selectLargest,
    .sparsifyRow = sparsifyRow,
    .mixRow = mixRow,
    .weighSurvivors = weighSurvivors,
    .deltaBand = deltaBand,
    .findAnchors = findAnchors,
    .estimates = {scoreCells, weighTiles},
    .roundedEstimates = {scoreCells, weighTiles},
    .screen = {quantizeQueries, screenKeys},
    .addScaled = addScaled,
    .multiply = multiply,
    .rmsNorm = rmsNorm,
    .layerNorm = layerNorm,
    .rotate = rotate,
    .activate = activate,
    .gate = gate,
    .storeEntry = storeEntry,
    .loadEntry = loadEntry,
    .argmax = argmax,
    .exponentiate = exponentiate,
    .softmax = softmax,
    .stream = stream,
    .spin = spin,
};

}  // namespace headshard::cpu::HEADSHARD_FORM
