// The delta rule, a row at a time. Lanes run along the values' columns, so no sum crosses them.
#include "cpu/vector/kernels.h"

namespace headshard::cpu::HEADSHARD_FORM {
namespace {

struct DeltaStep {
  const float* query;
  const float* key;
  const float* value;
  float keptShare;
  float strength;
  float* output;
};

// Some vectors of a band's columns, from `first` on. The band has `stride` of them for each of the key's.
template <int Vectors>
INLINE void applyDelta(const DeltaStep& step, int keyWidth, float* state, int stride, int first, auto lanes) {
  const auto columnOf = [first](int vector) { return first + vector * kLanes; };
  Floats changes[Vectors] = {}, outputs[Vectors] = {};
  const float* before = state;
  for (int index = 0; index < keyWidth; ++index, before += stride) {
    const Floats key = splat(step.key[index]);
    UNROLLED_FOR (vector, Vectors)
      changes[vector] = multiplyAdd(key, loadFloats(before + columnOf(vector), lanes), changes[vector]);
  }
  const Floats kept = splat(step.keptShare);
  UNROLLED_FOR (vector, Vectors)
    changes[vector] = (loadFloats(step.value + columnOf(vector), lanes) - changes[vector] * kept) * step.strength;
  for (int index = 0; index < keyWidth; ++index, state += stride) {
    const Floats key = splat(step.key[index]), query = splat(step.query[index]);
    UNROLLED_FOR (vector, Vectors) {
      const Floats updated = multiplyAdd(key, changes[vector], loadFloats(state + columnOf(vector), lanes) * kept);
      storeFloats(state + columnOf(vector), updated, lanes);
      outputs[vector] = multiplyAdd(query, updated, outputs[vector]);
    }
  }
  UNROLLED_FOR (vector, Vectors) storeFloats(step.output + columnOf(vector), outputs[vector], lanes);
}

}  // namespace

void deltaBand(const DeltaRule& rule, const RunRecord& run, int head, int band) {
  const ColumnRange columns = rule.columnsOf(band);
  const int keyWidth = rule.keys.width;
  float* state = rule.stateOf(run, head, band);
  if (run.position == 0) std::memset(state, 0, sizeof(float) * keyWidth * columns.count);
  for (int row = run.firstRow; row < run.endRow(); ++row) {
    const DeltaStep step{
        rule.queries.at(row, head), rule.keys.at(row, head),  rule.values.at(row, head) + columns.start,
        rule.keptShare(row, head),  rule.strength(row, head), rule.output.at(row, head) + columns.start};
    if (columns.count == kDeltaBand) {
      applyDelta<kDeltaBand / kLanes>(step, keyWidth, state, kDeltaBand, 0, Constant<kLanes>{});
    } else {
      forEachVector(columns.count,
                    [&](int first, auto lanes) { applyDelta<1>(step, keyWidth, state, columns.count, first, lanes); });
    }
  }
}

}  // namespace headshard::cpu::HEADSHARD_FORM
