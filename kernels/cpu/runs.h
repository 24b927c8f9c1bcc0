#pragma once

#include <vector>

#include "core/check.h"
#include "core/state_operations.h"

namespace headshard::cpu {

inline std::span<const RunRecord> checkRuns(const Runs& runs) {
  std::vector<bool> taken(runs.slots);
  for (int index = 0; index < runs.count; ++index) {
    const RunRecord& run = runs.records[index];
    check(runs.isInOrder(index), "the runs do not follow one another");
    check(run.endRow() <= runs.rows, "a run lies outside the batch");
    check(run.hasPositions(), "a position is out of range");
    check(runs.holdsSlotOf(run), "a run's slot lies outside the states");
    check(!taken[run.slot], "two runs share a slot");
    taken[run.slot] = true;
  }
  return {runs.records, static_cast<size_t>(runs.count)};
}

}  // namespace headshard::cpu
