#pragma once

#include <cstddef>

namespace emulation {

// A stack of its own that takes turns with the caller's. One fiber runs at a time.
class Fiber {
 public:
  // `body` never returns.
  explicit Fiber(void (*body)());
  Fiber(const Fiber&) = delete;
  ~Fiber();

  // Runs it until it calls `suspend`.
  void resume();
  void suspend();

 private:
  static void start();

  void (*const body_)();
  std::byte* stack_;
  bool started_ = false;
  void* registers_[5];
};

}  // namespace emulation
