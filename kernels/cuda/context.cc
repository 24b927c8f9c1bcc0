#include "cuda/context.h"

#include "core/backoff.h"

namespace headshard::cuda {

Context::Context(int ordinal, bool exact, const std::optional<NcclGroup::Options>& groupOptions)
    : gpu(selectGpu(ordinal)), exact(exact) {
  if (groupOptions) group.emplace(*groupOptions);
}

void Context::begin() {
  makeCurrent();
  if (group) group->join();
  launches_ = 0;
  transfers.precede(stream_);
  checkCuda(cudaMemsetAsync(fault_.data(), 0, sizeof(FaultRecord), stream_));
}

void Context::finish() {
  checkCuda(cudaMemcpyAsync(faultCopy_.data(), fault_.data(), sizeof(FaultRecord), cudaMemcpyDeviceToHost, stream_));
  finished_.record(stream_);
  await(finished_);
  const FaultRecord& found = *reinterpret_cast<const FaultRecord*>(faultCopy_.data());
  if (found.fault) throw std::runtime_error(std::string(found.operation) + ": " + kFaultTexts[found.fault]);
}

// The driver blocks a launch while its queue is full, and behind a lost rank's collective that would be for ever. So
// the host stays only a few hundred launches ahead, and waits here instead, with a deadline. The GPU never runs dry.
cudaStream_t Context::enqueue() {
  if (++launches_ % kLaunchesPerMark == 0) {
    Event& oldest = marks_[launches_ / kLaunchesPerMark % kMarks];
    await(oldest);
    oldest.record(stream_);
  }
  return stream_;
}

void Context::await(const Event& event) {
  for (Backoff backoff; !event.reached(); backoff.wait()) {
    if (group) group->watch(backoff.waited());
  }
}

}  // namespace headshard::cuda
