#include "cuda/runs.cuh"
#include "cuda/states.h"

namespace headshard::cuda {
namespace {

// Returns whether the row has one.
__device__ bool findRun(const RunRecord* runs, int count, int row, RunRecord& run) {
  int found = 0;
  for (int end = count; end - found > 1;) {
    const int middle = (found + end) / 2;
    if (runs[middle].firstRow <= row) {
      found = middle;
    } else {
      end = middle;
    }
  }
  run = runs[found];
  return row >= run.firstRow && row < run.endRow();
}

// This and the next have a block for each head of each row.
__global__ void gatherTaps(const __grid_constant__ LookBack look, const RunRecord* runs) {
  const int row = blockIdx.x / look.source.heads, head = blockIdx.x % look.source.heads, width = look.source.width;
  RunRecord run;
  if (!findRun(runs, look.runs.count, row, run)) return;
  for (int column = threadIndex(); column < look.target.width; column += threadCount())
    look.target.at(row, head)[column] = look.tapped(run, row, head, column / width)[column % width];
}

__global__ void rememberRows(const __grid_constant__ LookBack look, const RunRecord* runs) {
  const int row = blockIdx.x / look.source.heads, head = blockIdx.x % look.source.heads;
  RunRecord run;
  if (!findRun(runs, look.runs.count, row, run) || !look.remembers(run, row)) return;
  float* remembered = look.remembered(run, run.positionOf(row), head);
  for (int column = threadIndex(); column < look.source.width; column += threadCount())
    remembered[column] = look.source.at(row, head)[column];
}

// A warp for each band of each head of each run. A lane takes one column of the values through the rows in turn.
__global__ void applyDeltas(const __grid_constant__ DeltaRule rule, const RunRecord* runs) {
  static_assert(kDeltaBand == kLanes);
  const RunRecord run = runs[blockIdx.x / rule.values.heads];
  const int head = blockIdx.x % rule.values.heads, keyWidth = rule.keys.width;
  const ColumnRange columns = rule.columnsOf(blockIdx.y);
  if (run.rowCount == 0 || laneIndex() >= columns.count) return;
  const int column = columns.start + laneIndex(), stride = columns.count;
  float* state = rule.stateOf(run, head, blockIdx.y) + laneIndex();
  for (int index = 0; run.position == 0 && index < keyWidth; ++index) state[index * stride] = 0;
  for (int row = run.firstRow; row < run.endRow(); ++row) {
    const float *query = rule.queries.at(row, head), *key = rule.keys.at(row, head);
    float recalled = 0, output = 0;
    for (int index = 0; index < keyWidth; ++index) recalled = fmaf(key[index], state[index * stride], recalled);
    const float kept = rule.keptShare(row, head);
    const float change = fmaf(-kept, recalled, rule.values.at(row, head)[column]) * rule.strength(row, head);
    for (int index = 0; index < keyWidth; ++index) {
      const float updated = state[index * stride] = fmaf(key[index], change, state[index * stride] * kept);
      output = fmaf(query[index], updated, output);
    }
    rule.output.at(row, head)[column] = output;
  }
}

}  // namespace

void lookBack(Context& context, const LookBack& look) {
  const RunRecord* runs = checkRuns(context, look.runs, context.faults("lookBack"));
  const Grid grid{int64_t{look.source.rows} * look.source.heads};
  launch(context, gatherTaps, grid, {threadsFor(look.target.width, 4, kMostThreads)}, look, runs);
  launch(context, rememberRows, grid, {threadsFor(look.source.width, 4, kMostThreads)}, look, runs);
}

void deltaRule(Context& context, const DeltaRule& rule) {
  const RunRecord* runs = checkRuns(context, rule.runs, context.faults("deltaRule"));
  launch(context, applyDeltas, {int64_t{rule.runs.count} * rule.values.heads, rule.bands()}, {kLanes}, rule, runs);
}

}  // namespace headshard::cuda
