#include "core/queue.h"

namespace headshard {

Queue::Queue(Backend& backend, const Resources& resources, Completion completion)
    : backend_(backend),
      interpreter_(backend, resources),
      completion_(std::move(completion)),
      thread_([this] { serve(); }) {}

Queue::~Queue() {
  {
    std::lock_guard lock(mutex_);
    stop_ = true;
  }
  backend_.abort();
  wake_.notify_one();
  thread_.join();
}

void Queue::submit(std::span<const int32_t> program) {
  {
    std::lock_guard lock(mutex_);
    program_.assign(program.begin(), program.end());
    pending_ = true;
  }
  wake_.notify_one();
}

void Queue::serve() {
  while (true) {
    {
      std::unique_lock lock(mutex_);
      wake_.wait(lock, [this] { return pending_ || stop_; });
      if (!pending_) return backend_.leaveGroup();
      pending_ = false;
    }
    std::string failure;
    try {
      interpreter_.run(program_, stop_);
    } catch (const std::exception& error) {
      failure = error.what();
    }
    completion_(failure);
  }
}

}  // namespace headshard
