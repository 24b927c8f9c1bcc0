#pragma once

#include <optional>

#include "collectives/nccl_group.h"
#include "cuda/faults.h"
#include "cuda/gpus.h"
#include "cuda/transfers.h"

namespace headshard::cuda {

// What the operations of one device share.
class Context {
 public:
  Context(int ordinal, bool exact, const std::optional<NcclGroup::Options>& groupOptions);

  // Each thread has a current GPU of its own.
  void makeCurrent() const { checkCuda(cudaSetDevice(gpu.ordinal)); }

  void begin();
  // Waits for the program's work, and throws what its kernels found.
  void finish();

  // The stream, for one more kernel, copy or collective.
  cudaStream_t enqueue();
  Scratch::Lease leaseScratch() { return Scratch::Lease(scratch_); }
  Faults faults(const char* operation) const { return {reinterpret_cast<FaultRecord*>(fault_.data()), operation}; }

  const Gpu gpu;
  // Nothing is rounded to fewer than 32 bits.
  const bool exact;
  // Empty for a rank that is alone.
  std::optional<NcclGroup> group;
  Transfers transfers;

 private:
  static constexpr int kLaunchesPerMark = 64;
  static constexpr int kMarks = 4;

  void await(const Event& event);

  DeviceMemory fault_{sizeof(FaultRecord)};
  PinnedMemory faultCopy_{sizeof(FaultRecord)};
  Event marks_[kMarks];
  Event finished_;
  uint64_t launches_ = 0;
  Stream stream_;
  Scratch scratch_{stream_};
};

}  // namespace headshard::cuda
