// A stream does nothing until the host asks about it, or about a stream that waits for it. So work whose order
// nothing enforces happens in the wrong one.
#pragma once

#include <cuda_runtime.h>

#include <deque>
#include <memory>
#include <mutex>
#include <string>

namespace emulation {

struct StreamState {
  // Returns false while it has to wait.
  using Work = std::function<bool()>;

  int gpu;
  std::deque<Work> work;
  uint64_t submitted = 0;
  // Those that wait for other ranks.
  int collectives = 0;
  // As on a GPU, it stays.
  std::string failure;

  uint64_t done() const { return submitted - work.size(); }
};

// Every call of every double holds it.
std::unique_lock<std::mutex> lockDriver();

int currentGpu();
// Makes `rule` the text of the error that it returns.
cudaError_t refuse(const std::string& rule);
// Refuses a stream of another GPU, and a full one where the real driver could block for ever.
cudaError_t submit(cudaStream_t stream, StreamState::Work work);
// Runs all the streams of a GPU as far as they go.
void drainGpu(int gpu);

}  // namespace emulation

struct CUstream_st {
  std::shared_ptr<emulation::StreamState> state;
};
