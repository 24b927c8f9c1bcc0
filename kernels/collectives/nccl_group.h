#pragma once

#include <nccl.h>

#include <atomic>
#include <chrono>
#include <string>

#include "core/operations.h"

namespace headshard {

// The ranks of one replica, each on a GPU. It is the twin of Collectives for device memory: a call only puts its work
// on a stream. Any failure aborts the group for good, and its ranks then form a new one with a new id.
// One thread makes every call but `interrupt`.
class NcclGroup {
 public:
  struct Options {
    ncclUniqueId id;
    int rank;
    int rankCount;
    std::chrono::milliseconds timeout;
  };

  static std::string version();
  static ncclUniqueId makeId();

  explicit NcclGroup(const Options& options);
  NcclGroup(const NcclGroup&) = delete;

  int rank() const { return options_.rank; }
  int rankCount() const { return options_.rankCount; }

  // Meets the other ranks on the current GPU, the first time.
  void join();
  // Also ends this rank's collectives that wait on the GPU.
  void leave();
  // Makes the current or next wait throw.
  void interrupt() { interrupted_ = true; }

  void allReduce(float* values, size_t count, Reduction reduction, cudaStream_t stream);
  void broadcast(float* values, size_t count, int root, cudaStream_t stream);
  // `parts` has `count` values for each rank in turn, with this rank's filled in.
  void allGather(float* parts, size_t count, cudaStream_t stream);

  // For each round of a wait on the stream. Throws after an error or the deadline, and says whether NCCL is at rest.
  bool watch(std::chrono::nanoseconds waited);

 private:
  // A call that is still in progress has not put its work on the stream yet.
  void settle(ncclResult_t result);
  void failOn(ncclResult_t result);
  [[noreturn]] void fail(const std::string& reason);

  const Options options_;
  ncclComm_t communicator_ = nullptr;
  std::string failure_;
  std::atomic<bool> interrupted_ = false;
};

}  // namespace headshard
