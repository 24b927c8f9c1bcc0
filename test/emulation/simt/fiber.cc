// swapcontext makes a system call at every switch, so a ucontext only starts a fiber, and jumps do the rest.
// The sanitizer guards any stack. It need hear of switches only to unwind one, and no kernel throws.
#include "simt/fiber.h"

#include <sanitizer/asan_interface.h>
#include <sys/mman.h>
#include <ucontext.h>

#include <new>

namespace emulation {
namespace {

constexpr size_t kStackBytes = 256 << 10;
constexpr size_t kGuardBytes = 64 << 10;

Fiber* starting;
void* callerRegisters[5];

// The jump may not be in the same function as its target.
[[gnu::noinline]] void jumpTo(void** registers) { __builtin_longjmp(registers, 1); }

}  // namespace

Fiber::Fiber(void (*body)()) : body_(body) {
  void* mapped = mmap(nullptr, kStackBytes, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE, -1, 0);
  if (mapped == MAP_FAILED) throw std::bad_alloc();
  mprotect(mapped, kGuardBytes, PROT_NONE);
  stack_ = static_cast<std::byte*>(mapped);
}

Fiber::~Fiber() {
  __asan_unpoison_memory_region(stack_, kStackBytes);
  munmap(stack_, kStackBytes);
}

void Fiber::start() { starting->body_(); }

void Fiber::resume() {
  if (!__builtin_setjmp(callerRegisters)) {
    if (started_) jumpTo(registers_);
    static ucontext_t context;
    getcontext(&context);
    context.uc_stack = {stack_, 0, kStackBytes};
    makecontext(&context, start, 0);
    started_ = true;
    starting = this;
    setcontext(&context);
  }
}

void Fiber::suspend() {
  if (!__builtin_setjmp(registers_)) jumpTo(callerRegisters);
}

}  // namespace emulation
