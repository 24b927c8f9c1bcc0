#include "collectives/shared_memory.h"

#include <fcntl.h>
#include <sys/mman.h>
#include <unistd.h>

#include <algorithm>
#include <atomic>
#include <cstring>
#include <string>

#include "core/backoff.h"
#include "core/check.h"

namespace headshard {
namespace {

// Small enough to stay in cache, and for 64 ranks to fit a container's default /dev/shm.
constexpr size_t kSlotValues = 64 * 1024;

// Rounds alternate between two slots. A rank starts round n + 2 only after all have published n + 1, and so have
// finished reading n: one wait per round is enough.
struct Mailbox {
  alignas(128) std::atomic<uint64_t> publishedRound;
  alignas(128) float slots[2][kSlotValues];
};

// Visits the parts of rows that make up values [first, first + count) of a range of columns, taken row by row.
template <class Visit>
void forEachRun(const View& values, ColumnRange columns, size_t first, Visit visit) {
  const size_t end = std::min(first + kSlotValues, static_cast<size_t>(values.rows) * columns.count);
  for (size_t index = first; index < end;) {
    const size_t column = index % columns.count;
    const size_t count = std::min(columns.count - column, end - index);
    visit(values.at(index / columns.count) + columns.start + column, index - first, count);
    index += count;
  }
}

class SharedMemory final : public Collectives {
 public:
  explicit SharedMemory(const SharedMemoryGroup& group) : group_(group), bytes_(group.rankCount * sizeof(Mailbox)) {
    check(group.rank >= 0 && group.rank < group.rankCount, "the rank is outside the group");
#if defined(__linux__)
    // Reserving the pages now turns a full /dev/shm into an error here, not a SIGBUS later.
    const int failure = posix_fallocate(group.descriptor, 0, bytes_);
#else
    const int failure = ftruncate(group.descriptor, bytes_) == 0 ? 0 : errno;
#endif
    if (failure) throw std::runtime_error(std::string("cannot size the ranks' shared memory: ") + strerror(failure));
    void* mapped = mmap(nullptr, bytes_, PROT_READ | PROT_WRITE, MAP_SHARED, group.descriptor, 0);
    check(mapped != MAP_FAILED, "cannot map the ranks' shared memory");
    mailboxes_ = static_cast<Mailbox*>(mapped);
  }

  ~SharedMemory() override { munmap(mailboxes_, bytes_); }

  void allReduce(std::span<float> values, Reduction reduction) override {
    for (size_t first = 0; first < values.size(); first += kSlotValues) {
      const size_t count = std::min(kSlotValues, values.size() - first);
      float* __restrict sums = values.data() + first;
      std::copy_n(sums, count, startRound());
      publish();
      if (group_.rank != 0) std::copy_n(await(0), count, sums);
      for (int rank = 1; rank < group_.rankCount; ++rank) {
        const float* __restrict part = await(rank);
        if (reduction == Reduction::Sum) {
          for (size_t index = 0; index < count; ++index) sums[index] += part[index];
        } else {
          for (size_t index = 0; index < count; ++index) sums[index] = std::max(sums[index], part[index]);
        }
      }
    }
  }

  void broadcast(std::span<float> values, int root) override {
    check(root < group_.rankCount, "the root is outside the group");
    for (size_t first = 0; first < values.size(); first += kSlotValues) {
      const size_t count = std::min(kSlotValues, values.size() - first);
      float* own = startRound();
      if (group_.rank == root) std::copy_n(values.data() + first, count, own);
      publish();
      // Waiting for all is what lets the slots be used again.
      for (int rank = 0; rank < group_.rankCount; ++rank) await(rank);
      if (group_.rank != root) std::copy_n(await(root), count, values.data() + first);
    }
  }

  void allGather(const View& values, std::span<const ColumnRange> columnsByRank) override {
    check(columnsByRank.size() == static_cast<size_t>(group_.rankCount), "each rank needs a range of columns");
    size_t widest = 0;
    for (const ColumnRange& columns : columnsByRank) widest = std::max<size_t>(widest, columns.count);
    for (size_t first = 0; first < widest * values.rows; first += kSlotValues) {
      float* own = startRound();
      forEachRun(values, columnsByRank[group_.rank], first,
                 [own](const float* run, size_t offset, size_t count) { std::copy_n(run, count, own + offset); });
      publish();
      for (int rank = 0; rank < group_.rankCount; ++rank) {
        if (rank == group_.rank) continue;
        const float* part = await(rank);
        forEachRun(values, columnsByRank[rank], first,
                   [part](float* run, size_t offset, size_t count) { std::copy_n(part + offset, count, run); });
      }
    }
  }

  void abort() override { aborted_ = true; }

 private:
  float* startRound() { return mailboxes_[group_.rank].slots[++round_ % 2]; }

  void publish() { mailboxes_[group_.rank].publishedRound.store(round_, std::memory_order_release); }

  const float* await(int rank) {
    const Mailbox& mailbox = mailboxes_[rank];
    for (Backoff backoff; mailbox.publishedRound.load(std::memory_order_acquire) < round_; backoff.wait()) {
      check(!aborted_, "the device was closed");
      if (backoff.waited() > group_.timeout) {
        throw std::runtime_error("rank " + std::to_string(rank) + " did not answer within " +
                                 std::to_string(group_.timeout.count()) + " ms");
      }
    }
    return mailbox.slots[round_ % 2];
  }

  const SharedMemoryGroup group_;
  const size_t bytes_;
  Mailbox* mailboxes_;
  uint64_t round_ = 0;
  std::atomic<bool> aborted_ = false;
};

}  // namespace

std::unique_ptr<Collectives> joinSharedMemory(const SharedMemoryGroup& group) {
  return std::make_unique<SharedMemory>(group);
}

}  // namespace headshard
