#include "cpu/recurrence.h"

#include "cpu/runs.h"

namespace headshard::cpu {

void lookBack(Context& context, const LookBack& look) {
  const std::span<const RunRecord> runs = checkRuns(look.runs);
  const View& source = look.source;
  const auto forEachHead = [&](size_t width, const auto& visit) {
    context.forEachRow(source.rows, source.heads * width, [&](int row, int) {
      const auto run = std::ranges::partition_point(runs, [row](const RunRecord& one) { return one.endRow() <= row; });
      if (run == runs.end() || row < run->firstRow) return;
      for (int head = 0; head < source.heads; ++head) visit(*run, row, head);
    });
  };
  forEachHead(look.target.width, [&](const RunRecord& run, int row, int head) {
    for (int tap = 0; tap < look.taps; ++tap)
      std::copy_n(look.tapped(run, row, head, tap), source.width, look.target.at(row, head) + tap * source.width);
  });
  forEachHead(source.width, [&](const RunRecord& run, int row, int head) {
    if (look.remembers(run, row))
      std::copy_n(source.at(row, head), source.width, look.remembered(run, run.positionOf(row), head));
  });
}

void deltaRule(Context& context, const DeltaRule& rule) {
  const std::span<const RunRecord> runs = checkRuns(rule.runs);
  const int bands = rule.bands(), heads = rule.values.heads;
  context.pool.forEach(runs.size() * heads * bands, [&](int task, int) {
    context.form.deltaBand(rule, runs[task / bands / heads], task / bands % heads, task % bands);
  });
}

}  // namespace headshard::cpu
