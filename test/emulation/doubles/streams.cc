#include "doubles/streams.h"

#include <set>

#include "doubles/memory.h"

using namespace emulation;

// A place in a stream.
struct CUevent_st {
  std::shared_ptr<StreamState> stream;
  uint64_t position = 0;
};

namespace {

constexpr size_t kMostQueued = 1024;

std::mutex driver;
auto& streams = *new std::set<cudaStream_t>;
thread_local int ownGpu = 0;
thread_local std::string brokenRule;

bool advanceTo(StreamState& stream, uint64_t position) {
  if (stream.done() >= position) return true;
  const DeviceAccess access;
  while (stream.done() < position && stream.failure.empty()) {
    if (!stream.work.front()()) return false;
    stream.work.pop_front();
  }
  if (!stream.failure.empty()) stream.work.clear();
  return true;
}

cudaError_t statusOf(const StreamState& stream) {
  return stream.failure.empty() ? cudaSuccess : refuse(stream.failure);
}

cudaError_t blockUntil(StreamState& stream, uint64_t position) {
  if (stream.collectives > 0 || !advanceTo(stream, position)) {
    return refuse("a wait without a deadline depends on other ranks");
  }
  return statusOf(stream);
}

}  // namespace

namespace emulation {

std::unique_lock<std::mutex> lockDriver() { return std::unique_lock(driver); }

int currentGpu() { return ownGpu; }

cudaError_t refuse(const std::string& rule) {
  brokenRule = "emulation: " + rule;
  return cudaErrorIllegalState;
}

cudaError_t submit(cudaStream_t stream, StreamState::Work work) {
  if (!streams.contains(stream)) return refuse("work needs a stream of its own");
  StreamState& state = *stream->state;
  if (state.gpu != ownGpu) return refuse("the stream belongs to another GPU than this thread's");
  if (state.work.size() >= kMostQueued && state.collectives > 0) {
    return refuse("a full stream would block behind other ranks");
  }
  if (state.work.size() >= kMostQueued) advanceTo(state, state.submitted);
  state.work.push_back(std::move(work));
  ++state.submitted;
  return cudaSuccess;
}

void drainGpu(int gpu) {
  for (const cudaStream_t stream : streams) {
    if (stream->state->gpu == gpu) advanceTo(*stream->state, stream->state->submitted);
  }
}

}  // namespace emulation

const char* cudaGetErrorString(cudaError_t error) {
  return error == cudaErrorIllegalState ? brokenRule.c_str() : "emulation: an error that callers should expect";
}

cudaError_t cudaGetLastError() { return cudaSuccess; }

cudaError_t cudaSetDevice(int device) {
  if (device < 0 || device >= kGpuCount) return refuse("no such GPU");
  ownGpu = device;
  return cudaSuccess;
}

cudaError_t cudaStreamCreateWithFlags(cudaStream_t* stream, unsigned) {
  const auto lock = lockDriver();
  *stream = new CUstream_st{std::make_shared<StreamState>()};
  (*stream)->state->gpu = ownGpu;
  streams.insert(*stream);
  return cudaSuccess;
}

cudaError_t cudaStreamDestroy(cudaStream_t stream) {
  const auto lock = lockDriver();
  advanceTo(*stream->state, stream->state->submitted);
  streams.erase(stream);
  delete stream;
  return cudaSuccess;
}

cudaError_t cudaStreamSynchronize(cudaStream_t stream) {
  const auto lock = lockDriver();
  return blockUntil(*stream->state, stream->state->submitted);
}

cudaError_t cudaStreamWaitEvent(cudaStream_t stream, cudaEvent_t event, unsigned) {
  const auto lock = lockDriver();
  return submit(stream, [place = *event] { return !place.stream || advanceTo(*place.stream, place.position); });
}

cudaError_t cudaEventCreateWithFlags(cudaEvent_t* event, unsigned) {
  *event = new CUevent_st;
  return cudaSuccess;
}

cudaError_t cudaEventDestroy(cudaEvent_t event) {
  const auto lock = lockDriver();
  delete event;
  return cudaSuccess;
}

cudaError_t cudaEventRecord(cudaEvent_t event, cudaStream_t stream) {
  const auto lock = lockDriver();
  *event = {stream->state, stream->state->submitted};
  return cudaSuccess;
}

cudaError_t cudaEventQuery(cudaEvent_t event) {
  const auto lock = lockDriver();
  if (!event->stream) return cudaSuccess;
  return advanceTo(*event->stream, event->position) ? statusOf(*event->stream) : cudaErrorNotReady;
}

cudaError_t cudaEventSynchronize(cudaEvent_t event) {
  const auto lock = lockDriver();
  return event->stream ? blockUntil(*event->stream, event->position) : cudaSuccess;
}
