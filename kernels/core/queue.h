#pragma once

#include <condition_variable>
#include <functional>
#include <mutex>
#include <thread>

#include "core/program.h"

namespace headshard {

// The one thread that drives a device, so that no arithmetic or collective runs on the event loop.
class Queue {
 public:
  // Called on the queue's thread after each program, with an empty text for success.
  using Completion = std::function<void(const std::string& failure)>;

  Queue(Backend& backend, const Resources& resources, Completion completion);
  // Stops the running program at its next operation.
  ~Queue();

  // One program at a time.
  void submit(std::span<const int32_t> program);

 private:
  void serve();

  Backend& backend_;
  Interpreter interpreter_;
  Completion completion_;
  std::vector<int32_t> program_;
  std::mutex mutex_;
  std::condition_variable wake_;
  bool pending_ = false;
  std::atomic<bool> stop_ = false;
  std::thread thread_;
};

}  // namespace headshard
