#pragma once

#include <atomic>
#include <condition_variable>
#include <mutex>
#include <thread>
#include <vector>

namespace headshard::cpu {

// Threads that poll for tasks while a program runs and sleep between programs. The caller is thread 0.
class ThreadPool {
 public:
  static constexpr int kMostThreads = 1024;

  explicit ThreadPool(int size);
  ~ThreadPool();

  int size() const { return helpers_.size() + 1; }
  void wake();
  void rest();

  // Calls run(task, thread) for each task, which must not throw. It waits for the tasks rather than for the threads,
  // so a thread that has lost its core to another process holds nobody up.
  template <class Run>
  void forEach(int tasks, const Run& run) {
    if (tasks == 1 || helpers_.empty()) {
      for (int task = 0; task < tasks; ++task) run(task, 0);
      return;
    }
    dispatch(tasks, &run,
             [](const void* erased, int task, int thread) { (*static_cast<const Run*>(erased))(task, thread); });
  }

 private:
  using Call = void (*)(const void* context, int task, int thread);

  void dispatch(int tasks, const void* context, Call call);
  bool runOne(int thread);
  void help(int thread);
  void stop();

  // A thread reads the job only after claiming a task, and the job cannot change until that task is finished.
  alignas(128) std::atomic<int> unclaimed_ = 0;
  int tasks_ = 0;
  const void* context_ = nullptr;
  Call call_ = nullptr;
  alignas(128) std::atomic<int> unfinished_ = 0;

  alignas(128) std::atomic<bool> awake_ = false;
  bool stopping_ = false;
  std::mutex mutex_;
  std::condition_variable wake_;
  std::vector<std::thread> helpers_;
};

}  // namespace headshard::cpu
