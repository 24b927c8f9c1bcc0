#include "simt/grid.h"

#include <cstring>
#include <memory>

#include "simt/fiber.h"

dim3 threadIdx, blockIdx, blockDim, gridDim;

namespace emulation {
namespace {

enum class State { Ready, AtInstruction, AtBarrier, Exited };

void serveKernels();

struct Thread {
  Fiber fiber{serveKernels};
  State state;
  WarpInstruction instruction;
  void* operands;
  int barrierLine;
  AsyncCopies copies;
};

// Fibers outlive a launch, since making them is slow.
std::vector<Thread*>& threads = *new std::vector<Thread*>;
Thread* running;
const std::function<void()>* kernel;
std::span<std::byte> shared;
const char* violation;
// FILE:LINE of a barrier to leave out, which shows that the tests would miss it.
const char* removedBarrier;

void waitAs(State state) {
  running->state = state;
  running->fiber.suspend();
}

void serveKernels() {
  while (true) {
    (*kernel)();
    if (!running->copies.pending.empty()) reportViolation("a thread ended with copies in flight");
    waitAs(State::Exited);
  }
}

// Until each lane is at a barrier or has exited.
void runWarp(int first, bool backwards) {
  while (!violation) {
    void* operands[kWarpLanes];
    int waiting = 0;
    for (int turn = 0; turn < kWarpLanes; ++turn) {
      const int lane = backwards ? kWarpLanes - 1 - turn : turn;
      running = threads[first + lane];
      threadIdx.x = first + lane;
      if (running->state == State::Ready) running->fiber.resume();
      operands[lane] = running->operands;
      waiting += running->state == State::AtInstruction;
    }
    if (waiting == 0) return;
    for (int lane = 0; lane < kWarpLanes; ++lane) {
      Thread& thread = *threads[first + lane];
      if (thread.state != State::AtInstruction || thread.instruction != running->instruction) {
        return reportViolation("the lanes of a warp are not at the same instruction");
      }
      thread.state = State::Ready;
    }
    running->instruction(operands);
  }
}

// Turns alternate in direction, so that neither of two threads is always the earlier.
void runBlock(unsigned turn) {
  const std::span<Thread*> block(threads.data(), blockDim.x);
  const int warps = block.size() / kWarpLanes;
  std::memset(shared.data(), kUnwritten, shared.size());
  for (Thread* thread : block) thread->state = State::Ready;
  for (; !violation; ++turn) {
    for (int warp = 0; warp < warps; ++warp) runWarp(kWarpLanes * (turn & 1 ? warps - 1 - warp : warp), turn & 2);
    const State state = block[0]->state;
    for (Thread* thread : block) {
      if (thread->state != state || (state == State::AtBarrier && thread->barrierLine != block[0]->barrierLine)) {
        return reportViolation("the threads of a block are not at the same barrier");
      }
      thread->state = State::Ready;
    }
    if (state == State::Exited) return;
  }
}

}  // namespace

std::string runGrid(const cudaLaunchConfig_t& config, const std::function<void()>& thread) {
  gridDim = config.gridDim;
  blockDim = config.blockDim;
  threadIdx = {0, 0, 0};
  while (threads.size() < blockDim.x) threads.push_back(new Thread);
  // Of the exact size, so that the sanitizer guards its end.
  const std::unique_ptr<std::byte[]> memory(new std::byte[config.dynamicSmemBytes]);
  shared = {memory.get(), config.dynamicSmemBytes};
  kernel = &thread;
  violation = nullptr;
  removedBarrier = getenv("HEADSHARD_REMOVED_BARRIER");

  // Last first, since a GPU promises no order.
  const uint64_t blocks = uint64_t{gridDim.x} * gridDim.y * gridDim.z;
  for (uint64_t block = blocks; block-- > 0 && !violation;) {
    blockIdx = dim3(block % gridDim.x, block / gridDim.x % gridDim.y, block / gridDim.x / gridDim.y);
    runBlock(block);
  }
  if (!violation) return "";
  // Some are stuck in the middle of the kernel.
  for (Thread* stuck : std::exchange(threads, {})) delete stuck;
  return violation;
}

void reportViolation(const char* rule) {
  if (!violation) violation = rule;
}

std::span<std::byte> blockSharedMemory() { return shared; }

void runWithWarp(WarpInstruction instruction, void* operands) {
  running->instruction = instruction;
  running->operands = operands;
  waitAs(State::AtInstruction);
}

AsyncCopies& ownCopies() { return running->copies; }

}  // namespace emulation

void __syncthreads(const char* file, int line) {
  using namespace emulation;
  if (removedBarrier && (file + (":" + std::to_string(line))).ends_with(removedBarrier)) return;
  running->barrierLine = line;
  waitAs(State::AtBarrier);
}
