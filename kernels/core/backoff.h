#pragma once

#include <chrono>
#include <thread>

namespace headshard {

// Paces a wait for another thread or process. It spins only briefly, since the other may need this very core.
class Backoff {
 public:
  using Clock = std::chrono::steady_clock;

  void wait() {
    if (spins_ < kSpins) {
      if (++spins_ == kSpins) start_ = Clock::now();
#if defined(__x86_64__)
      __builtin_ia32_pause();
#elif defined(__aarch64__)
      asm volatile("yield");
#endif
    } else if (waited() < kYieldFor) {
      std::this_thread::yield();
    } else {
      std::this_thread::sleep_for(kNap);
    }
  }

  Clock::duration waited() const { return spins_ < kSpins ? Clock::duration::zero() : Clock::now() - start_; }

 private:
  static constexpr int kSpins = 200;
  static constexpr std::chrono::milliseconds kYieldFor{5};
  static constexpr std::chrono::microseconds kNap{50};

  int spins_ = 0;
  Clock::time_point start_;
};

}  // namespace headshard
