#pragma once

#include <algorithm>

#include "core/arithmetic.h"
#include "cpu/form.h"
#include "cpu/memory.h"
#include "cpu/thread_pool.h"

namespace headshard::cpu {

// What the operations of one device share.
class Context {
 public:
  Context(const Form& form, int threads, bool exact, bool invariant)
      : form(form), exact(exact), invariant(exact || invariant), pool(threads) {}

  // Gives each thread `bytes` of its own, until the next call.
  void reserveThreadScratch(size_t bytes) {
    threadBytes_ = roundUp<size_t>(bytes, 4096);
    threadScratch_ = scratch_.reserve(threadBytes_ * pool.size());
  }

  std::byte* threadScratch(int thread) const { return threadScratch_ + thread * threadBytes_; }

  // Calls visit(row, thread), on several threads when the rows hold enough values to pay for it.
  template <class Visit>
  void forEachRow(int rows, size_t valuesPerRow, const Visit& visit) {
    const int tasks = std::clamp<size_t>(rows * valuesPerRow / kValuesPerTask, 1, std::min(rows, pool.size()));
    pool.forEach(tasks, [&](int64_t task, int thread) {
      for (int row = task * rows / tasks; row < (task + 1) * rows / tasks; ++row) visit(row, thread);
    });
  }

  const Form form;
  // Nothing is rounded to fewer than 32 bits.
  const bool exact;
  // A row's bits depend on nothing but its own inputs.
  const bool invariant;
  ThreadPool pool;

 private:
  static constexpr size_t kValuesPerTask = 4096;

  Scratch scratch_;
  std::byte* threadScratch_ = nullptr;
  size_t threadBytes_ = 0;
};

}  // namespace headshard::cpu
