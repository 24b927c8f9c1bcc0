#pragma once

#include <chrono>
#include <memory>

#include "collectives/collectives.h"

namespace headshard {

struct SharedMemoryGroup {
  // An empty file that every rank has open. It has no name, so it cannot outlive them.
  int descriptor;
  int rank;
  int rankCount;
  std::chrono::milliseconds timeout;
};

std::unique_ptr<Collectives> joinSharedMemory(const SharedMemoryGroup& group);

}  // namespace headshard
