#include "cpu/merging.h"

#include "core/check.h"

namespace headshard::cpu {
namespace {

void checkRow(int row, const View& view) { check(row >= 0 && row < view.rows, "no such row"); }

std::span<const MixTerm> termsOf(const Mixes& mixes, const MixRecord& mix) {
  return {reinterpret_cast<const MixTerm*>(mixes.words + mix.termsOffset), static_cast<size_t>(mix.termCount)};
}

}  // namespace

void matchNeighbours(Context& context, const Matching& matching) {
  for (const int row : std::span(matching.order, matching.count)) checkRow(row, matching.keys);
  context.reserveThreadScratch(keyTileBytes(matching.keys.width));
  const size_t chunkValues = static_cast<size_t>(matching.chunk) * matching.keys.width;
  context.forEachRow(divideUp<int64_t>(matching.count, matching.chunk), chunkValues, [&](int chunk, int thread) {
    context.form.matchChunk(matching, chunk * matching.chunk, context.threadScratch(thread));
  });
}

void mixRows(Context& context, const Mixes& mixes, const View& values) {
  const std::span records(reinterpret_cast<const MixRecord*>(mixes.words), mixes.count);
  for (const MixRecord& mix : records) {
    checkRow(mix.row, values);
    check(mixes.holdsTermsOf(mix), "a mix's terms lie outside their buffer");
    for (const MixTerm& term : termsOf(mixes, mix)) checkRow(term.row, values);
  }
  context.reserveThreadScratch(sizeof(float) * values.width);
  context.forEachRow(mixes.count, values.width, [&](int index, int thread) {
    float* sums = reinterpret_cast<float*>(context.threadScratch(thread));
    std::fill_n(sums, values.width, 0.0f);
    for (const MixTerm& term : termsOf(mixes, records[index]))
      context.form.addScaled(values.at(term.row), term.weight, values.width, sums);
    std::copy_n(sums, values.width, values.at(records[index].row));
  });
}

}  // namespace headshard::cpu
