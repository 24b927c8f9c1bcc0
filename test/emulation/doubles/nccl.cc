// Ranks meet in a nameless file of the process that made the id. Where the real NCCL would hang or corrupt data,
// because ranks disagree, this one reports an error and then waits to be aborted.
#include <fcntl.h>
#include <nccl.h>
#include <sys/mman.h>
#include <unistd.h>

#include <algorithm>
#include <atomic>
#include <span>
#include <thread>

#include "doubles/memory.h"
#include "doubles/streams.h"

using namespace emulation;

namespace {

constexpr size_t kSlotValues = 16 << 10;

enum class Kind { Sum, Max, Broadcast, Gather };

struct Call {
  Kind kind;
  size_t count;
  int root;

  bool operator==(const Call&) const = default;
};

// Rounds alternate between two slots, and a rank starts the next only when all have published this one.
struct Mailbox {
  // Zero until the rank has come.
  std::atomic<int> rankCount;
  int gpu;
  std::atomic<uint64_t> publishedRound;
  Call calls[2];
  float slots[2][kSlotValues];
};

constexpr size_t kFileBytes = kGpuCount * sizeof(Mailbox);

thread_local std::string lastError;

ncclResult_t misuse(const std::string& rule) {
  lastError = "emulation: " + rule;
  return ncclInvalidUsage;
}

struct Member {
  Mailbox* mailboxes;
  int rank;
  int rankCount;
  std::thread::id thread = std::this_thread::get_id();
  bool joined = false;
  uint64_t round = 0;
  std::string failure = "";
  bool aborted = false;
  // A call that has returned, but whose work is not on its stream yet.
  std::function<void()> inProgress = nullptr;

  ~Member() { munmap(mailboxes, kFileBytes); }

  void lookForOthers() {
    for (int other = 0; other < rankCount; ++other) {
      if (mailboxes[other].rankCount == 0) return;
      if (mailboxes[other].rankCount != rankCount) failure = "the ranks disagree on their number";
      if (other != rank && mailboxes[other].gpu == mailboxes[rank].gpu) failure = "two ranks share a GPU";
    }
    joined = true;
  }
};

struct Collective {
  std::shared_ptr<Member> member;
  Call call;
  const float* source;
  float* target;
  size_t first = 0;
  bool published = false;

  // Returns whether it is over.
  bool advance() {
    while (first < call.count && !member->aborted) {
      if (!member->failure.empty()) return false;
      const size_t count = std::min(kSlotValues, call.count - first);
      if (!std::exchange(published, true)) publish(count);
      if (!allAgree()) return false;
      for (int rank = 0; rank < member->rankCount; ++rank) take(rank, count);
      first += count;
      published = false;
    }
    return true;
  }

  void publish(size_t count) {
    Mailbox& own = member->mailboxes[member->rank];
    const uint64_t round = ++member->round;
    own.calls[round % 2] = call;
    std::copy_n(source + first, count, own.slots[round % 2]);
    own.publishedRound = round;
  }

  bool allAgree() {
    for (const Mailbox& mailbox : std::span(member->mailboxes, member->rankCount)) {
      if (mailbox.publishedRound < member->round) return false;
      if (mailbox.calls[member->round % 2] != call) member->failure = "the ranks disagree on a collective";
    }
    return member->failure.empty();
  }

  void take(int rank, size_t count) {
    const float* part = member->mailboxes[rank].slots[member->round % 2];
    float* values = target + first + (call.kind == Kind::Gather ? rank * call.count : 0);
    if (call.kind == Kind::Gather || rank == call.root) {
      std::copy_n(part, count, values);
    } else if (call.kind != Kind::Broadcast) {
      for (size_t at = 0; at < count; ++at) {
        values[at] = call.kind == Kind::Sum ? values[at] + part[at] : std::max(values[at], part[at]);
      }
    }
  }
};

}  // namespace

struct ncclComm {
  std::shared_ptr<Member> member;
};

namespace {

ncclResult_t start(Call call, const void* source, void* target, ncclComm_t communicator, cudaStream_t stream) {
  const auto lock = lockDriver();
  Member& member = *communicator->member;
  if (member.thread != std::this_thread::get_id()) return misuse("a second thread drives the communicator");
  if (!member.joined || member.inProgress) return misuse("the last call is still in progress");
  const size_t bytes = call.count * sizeof(float), parts = call.kind == Kind::Gather ? member.rankCount : 1;
  const int gpu = member.mailboxes[member.rank].gpu;
  if (gpuHolding(source, bytes) != gpu || gpuHolding(target, parts * bytes) != gpu || call.root >= member.rankCount) {
    return misuse("a buffer lies outside this GPU's memory, or the root outside the group");
  }
  const Collective collective{communicator->member, call, static_cast<const float*>(source),
                              static_cast<float*>(target)};
  member.inProgress = [collective, stream] {
    const cudaError_t status = submit(stream, [own = collective, stream]() mutable {
      const bool over = own.advance();
      stream->state->collectives -= over;
      return over;
    });
    if (status != cudaSuccess) collective.member->failure = cudaGetErrorString(status);
    stream->state->collectives += status == cudaSuccess;
  };
  return ncclInProgress;
}

}  // namespace

const char* ncclGetErrorString(ncclResult_t result) {
  return result == ncclInvalidUsage ? "invalid usage" : "system error";
}
const char* ncclGetLastError(ncclComm_t) { return lastError.c_str(); }

ncclResult_t ncclGetVersion(int* version) {
  *version = 0;
  return ncclSuccess;
}

ncclResult_t ncclGetUniqueId(ncclUniqueId* id) {
  const int file = memfd_create("nccl", MFD_CLOEXEC);
  if (file < 0 || ftruncate(file, kFileBytes) != 0) return ncclSystemError;
  *id = {};
  snprintf(id->internal, sizeof id->internal, "/proc/%d/fd/%d", getpid(), file);
  return ncclSuccess;
}

ncclResult_t ncclCommInitRankConfig(ncclComm_t* communicator, int rankCount, ncclUniqueId id, int rank,
                                    ncclConfig_t* config) {
  if (config->blocking) return misuse("a blocking communicator cannot be aborted safely");
  if (rank < 0 || rank >= rankCount || rankCount > kGpuCount) return misuse("the rank is outside the group");
  id.internal[sizeof id.internal - 1] = 0;
  const int file = open(id.internal, O_RDWR | O_CLOEXEC);
  if (file < 0) return misuse("nothing listens at the id");
  auto* mailboxes = static_cast<Mailbox*>(mmap(nullptr, kFileBytes, PROT_READ | PROT_WRITE, MAP_SHARED, file, 0));
  close(file);
  if (mailboxes == MAP_FAILED) return ncclSystemError;
  const std::shared_ptr<Member> member(new Member{mailboxes, rank, rankCount});
  if (mailboxes[rank].rankCount != 0) return misuse("the id was used before");
  mailboxes[rank].gpu = currentGpu();
  mailboxes[rank].rankCount = rankCount;
  *communicator = new ncclComm{member};
  return ncclInProgress;
}

ncclResult_t ncclCommGetAsyncError(ncclComm_t communicator, ncclResult_t* state) {
  const auto lock = lockDriver();
  Member& member = *communicator->member;
  if (member.thread != std::this_thread::get_id()) return misuse("a second thread drives the communicator");
  // The first answer after a call is always that it is in progress.
  *state = !member.joined || member.inProgress ? ncclInProgress : ncclSuccess;
  if (!member.joined) member.lookForOthers();
  if (member.inProgress) std::exchange(member.inProgress, nullptr)();
  if (!member.failure.empty()) *state = misuse(member.failure);
  return ncclSuccess;
}

ncclResult_t ncclCommAbort(ncclComm_t communicator) {
  const auto lock = lockDriver();
  Member& member = *communicator->member;
  if (member.thread != std::this_thread::get_id()) {
    fputs("emulation: a second thread aborts the communicator\n", stderr);
    abort();
  }
  member.aborted = true;
  member.inProgress = nullptr;
  drainGpu(member.mailboxes[member.rank].gpu);
  delete communicator;
  return ncclSuccess;
}

ncclResult_t ncclAllReduce(const void* source, void* target, size_t count, ncclDataType_t, ncclRedOp_t operation,
                           ncclComm_t communicator, cudaStream_t stream) {
  return start({operation == ncclSum ? Kind::Sum : Kind::Max, count, 0}, source, target, communicator, stream);
}

ncclResult_t ncclBroadcast(const void* source, void* target, size_t count, ncclDataType_t, int root,
                           ncclComm_t communicator, cudaStream_t stream) {
  return start({Kind::Broadcast, count, root}, source, target, communicator, stream);
}

ncclResult_t ncclAllGather(const void* source, void* target, size_t count, ncclDataType_t, ncclComm_t communicator,
                           cudaStream_t stream) {
  return start({Kind::Gather, count, 0}, source, target, communicator, stream);
}
