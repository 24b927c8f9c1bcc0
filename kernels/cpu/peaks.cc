#include "cpu/peaks.h"

#include <algorithm>
#include <chrono>

#include "core/check.h"
#include "cpu/memory.h"
#include "cpu/thread_pool.h"

namespace headshard::cpu {
namespace {

constexpr int kPeakTasksPerThread = 16;
constexpr int kRoundsPerTask = 300000;

// The amount that one task returns, times the tasks, per second.
template <class Task>
double rateOf(ThreadPool& pool, const Task& task) {
  const int tasks = kPeakTasksPerThread * pool.size();
  std::atomic<double> amount = 0;
  const auto start = std::chrono::steady_clock::now();
  pool.forEach(tasks, [&](int index, int) { amount = task(index); });
  return amount * tasks / std::chrono::duration<double>(std::chrono::steady_clock::now() - start).count();
}

}  // namespace

Peaks measurePeaks(const Form& form, int threads, size_t bytes) {
  check(threads >= 1 && threads <= ThreadPool::kMostThreads, "the thread count must be from 1 to 1024");
  const size_t taskBytes = bytes / (kPeakTasksPerThread * threads) / 4096 * 4096;
  const MappedMemory memory(bytes, MappedMemory::Pages::Huge);
  std::fill_n(memory.data(), bytes, std::byte{1});
  Peaks peaks{};
  // On a thread of its own, since a pool changes its caller's floating-point mode.
  std::thread([&] {
    ThreadPool pool(threads);
    pool.wake();
    const auto read = [&](int task) {
      form.stream(memory.data() + task * taskBytes, taskBytes);
      return taskBytes;
    };
    rateOf(pool, read);
    peaks.bytesPerSecond = rateOf(pool, read);
    peaks.operationsPerSecond = rateOf(pool, [&](int) { return form.spin(kRoundsPerTask); });
    if (!form.bfloats) return;
    peaks.operationsPerSecond =
        std::max(peaks.operationsPerSecond, rateOf(pool, [&](int) { return form.bfloats->spin(kRoundsPerTask); }));
  }).join();
  return peaks;
}

}  // namespace headshard::cpu
