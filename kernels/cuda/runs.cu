#include "cuda/runs.cuh"

namespace headshard::cuda {
namespace {

// A thread for each run.
__global__ void copyGoodRuns(Runs runs, RunRecord* checked, Faults faults) {
  const int index = blockIdx.x * threadCount() + threadIndex();
  if (index >= runs.count) return;
  RunRecord run = runs.records[index];
  bool ownSlot = true;
  for (int earlier = 0; earlier < index; ++earlier) ownSlot &= runs.records[earlier].slot != run.slot;
  const bool good = require(runs.isInOrder(index), faults, Fault::RunsOutOfOrder) &&
                    require(run.endRow() <= runs.rows, faults, Fault::RunOutsideBatch) &&
                    require(run.hasPositions(), faults, Fault::PositionOutOfRange) &&
                    require(runs.holdsSlotOf(run), faults, Fault::SlotOutsideStates) &&
                    require(ownSlot, faults, Fault::SharedSlot);
  if (!good) run.rowCount = 0;
  checked[index] = run;
}

}  // namespace

const RunRecord* checkRuns(Context& context, const Runs& runs, const Faults& faults) {
  RunRecord* checked = context.leaseScratch().take<RunRecord>(runs.count);
  const int threads = threadsFor(runs.count, 1, kMostThreads);
  launch(context, copyGoodRuns, {divideUp<int64_t>(runs.count, threads)}, {threads}, runs, checked, faults);
  return checked;
}

}  // namespace headshard::cuda
