#include "cpu/thread_pool.h"

#if defined(__x86_64__)
#include <xmmintrin.h>
#endif

#include "core/backoff.h"

namespace headshard::cpu {
namespace {

// Softmax makes many subnormal numbers, and x86 is very slow at them.
void flushSubnormalsToZero() {
#if defined(__x86_64__)
  _mm_setcsr(_mm_getcsr() | 0x8040);
#endif
}

}  // namespace

ThreadPool::ThreadPool(int size) {
  try {
    for (int thread = 1; thread < size; ++thread) helpers_.emplace_back([this, thread] { help(thread); });
  } catch (...) {
    stop();
    throw;
  }
}

ThreadPool::~ThreadPool() { stop(); }

void ThreadPool::stop() {
  {
    std::lock_guard lock(mutex_);
    awake_ = false;
    stopping_ = true;
  }
  wake_.notify_all();
  for (std::thread& helper : helpers_) helper.join();
}

void ThreadPool::wake() {
  flushSubnormalsToZero();
  {
    std::lock_guard lock(mutex_);
    awake_ = true;
  }
  wake_.notify_all();
}

void ThreadPool::rest() { awake_ = false; }

void ThreadPool::dispatch(int tasks, const void* context, Call call) {
  tasks_ = tasks;
  context_ = context;
  call_ = call;
  unfinished_.store(tasks, std::memory_order_relaxed);
  unclaimed_.store(tasks, std::memory_order_release);
  while (runOne(0)) {
  }
  for (Backoff backoff; unfinished_.load(std::memory_order_acquire) > 0;) backoff.wait();
}

bool ThreadPool::runOne(int thread) {
  int unclaimed = unclaimed_.load(std::memory_order_relaxed);
  do {
    if (unclaimed == 0) return false;
  } while (!unclaimed_.compare_exchange_weak(unclaimed, unclaimed - 1, std::memory_order_acquire));
  call_(context_, tasks_ - unclaimed, thread);
  unfinished_.fetch_sub(1, std::memory_order_release);
  return true;
}

void ThreadPool::help(int thread) {
  flushSubnormalsToZero();
  while (true) {
    {
      std::unique_lock lock(mutex_);
      wake_.wait(lock, [this] { return awake_ || stopping_; });
      if (stopping_) return;
    }
    for (Backoff backoff; awake_.load(std::memory_order_relaxed);) {
      if (runOne(thread)) {
        backoff = {};
      } else {
        backoff.wait();
      }
    }
  }
}

}  // namespace headshard::cpu
