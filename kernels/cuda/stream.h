#pragma once

#include "cuda/status.h"

namespace headshard::cuda {

class Stream {
 public:
  Stream() { checkCuda(cudaStreamCreateWithFlags(&stream_, cudaStreamNonBlocking)); }
  Stream(const Stream&) = delete;

  ~Stream() {
    cudaStreamSynchronize(stream_);
    cudaStreamDestroy(stream_);
  }

  operator cudaStream_t() const { return stream_; }

 private:
  cudaStream_t stream_;
};

// One that was never recorded counts as reached.
class Event {
 public:
  Event() { checkCuda(cudaEventCreateWithFlags(&event_, cudaEventDisableTiming)); }
  Event(const Event&) = delete;
  ~Event() { cudaEventDestroy(event_); }

  void record(cudaStream_t stream) { checkCuda(cudaEventRecord(event_, stream)); }
  void holdBack(cudaStream_t stream) const { checkCuda(cudaStreamWaitEvent(stream, event_, 0)); }
  void block() const { checkCuda(cudaEventSynchronize(event_)); }

  bool reached() const {
    const cudaError_t status = cudaEventQuery(event_);
    if (status == cudaErrorNotReady) {
      // Or a library's next call could take it for an error.
      cudaGetLastError();
      return false;
    }
    checkCuda(status);
    return true;
  }

 private:
  cudaEvent_t event_;
};

}  // namespace headshard::cuda
