#include "collectives/gloo.h"

#include <gloo/allgatherv.h>
#include <gloo/allreduce.h>
#include <gloo/broadcast.h>
#include <gloo/context.h>
#include <gloo/transport/tcp/device.h>

#include <algorithm>
#include <atomic>
#include <utility>

#include "core/check.h"

namespace headshard {
namespace {

// Gloo allows a connection this many times its transport's timeout.
constexpr int kConnectTimeouts = 5;

// Gloo begins its messages with a place in its source, in brackets.
std::string causeOf(const std::exception& error) {
  const std::string message = error.what();
  const size_t end = message.starts_with('[') ? message.find("] ") : std::string::npos;
  return end == std::string::npos ? message : message.substr(end + 2);
}

// In the form that Gloo calls. `results` may be either of the others.
template <Reduction reduction>
void reduce(void* results, const void* first, const void* second, size_t count) {
  const float *left = static_cast<const float*>(first), *right = static_cast<const float*>(second);
  for (size_t at = 0; at < count; ++at) {
    static_cast<float*>(results)[at] =
        reduction == Reduction::Sum ? left[at] + right[at] : std::max(left[at], right[at]);
  }
}

// A pair of sockets for every two ranks. Gloo's own rendezvous would block on a store; here listening is a step apart.
class Mesh final : public gloo::Context {
 public:
  explicit Mesh(const GlooGroup& group) : gloo::Context(group.rank, group.rankCount) {
    setTimeout(group.timeout);
    device_ = gloo::transport::tcp::CreateDevice(gloo::transport::tcp::attr(group.address.c_str()));
    transportContext_ = device_->createContext(rank, size);
    transportContext_->setTimeout(std::max(group.timeout / kConnectTimeouts, std::chrono::milliseconds(1)));
    for (int peer = 0; peer < size; ++peer) {
      if (peer != rank) transportContext_->createPair(peer);
    }
  }
};

class Gloo final : public GlooCollectives {
 public:
  explicit Gloo(const GlooGroup& group) : mesh_(std::make_shared<Mesh>(group)) {}

  // One address for each other rank, in order, all of one length.
  Invitation invitation() const override {
    Invitation addresses;
    for (int peer = 0; peer < mesh_->size; ++peer) {
      if (peer == mesh_->rank) continue;
      const std::vector<char> address = mesh_->getPair(peer)->address().bytes();
      addresses.insert(addresses.end(), address.begin(), address.end());
    }
    return addresses;
  }

  void accept(const std::vector<Invitation>& byRank) override {
    check(byRank.size() == static_cast<size_t>(mesh_->size), "each rank must send an invitation");
    const size_t length = invitation().size();
    for (int peer = 0; peer < mesh_->size; ++peer) {
      check(byRank[peer].size() == length, "the ranks have different versions of Gloo");
      if (peer == mesh_->rank) continue;
      const size_t addressBytes = length / (mesh_->size - 1);
      const auto own = byRank[peer].begin() + addressBytes * (mesh_->rank - (mesh_->rank > peer));
      unconnected_.push_back({peer, {own, own + addressBytes}});
    }
  }

  // In a ring, one rank reduces each part and the others copy it, so all get the same bits.
  void allReduce(std::span<float> values, Reduction reduction) override {
    communicate([&] {
      gloo::AllreduceOptions options(mesh_);
      options.setAlgorithm(gloo::AllreduceOptions::Algorithm::RING);
      options.setOutput(values.data(), values.size());
      options.setReduceFunction(reduction == Reduction::Sum ? &reduce<Reduction::Sum> : &reduce<Reduction::Max>);
      gloo::allreduce(options);
    });
  }

  void broadcast(std::span<float> values, int root) override {
    check(root < mesh_->size, "the root is outside the group");
    communicate([&] {
      gloo::BroadcastOptions options(mesh_);
      options.setOutput(values.data(), values.size());
      options.setRoot(root);
      gloo::broadcast(options);
    });
  }

  void allGather(const View& values, std::span<const ColumnRange> columnsByRank) override {
    check(columnsByRank.size() == static_cast<size_t>(mesh_->size), "each rank needs a range of columns");
    std::vector<size_t> counts;
    size_t total = 0;
    for (const ColumnRange& columns : columnsByRank)
      total += counts.emplace_back(size_t{1} * values.rows * columns.count);
    if (total == 0) return;
    packed_.resize(total);
    forEachRun(values, columnsByRank, true,
               [](float* run, float* packed, int count) { std::copy_n(run, count, packed); });
    communicate([&] {
      gloo::AllgathervOptions options(mesh_);
      options.setOutput(packed_.data(), counts);
      gloo::allgatherv(options);
    });
    forEachRun(values, columnsByRank, false,
               [](float* run, float* packed, int count) { std::copy_n(packed, count, run); });
  }

  // Gloo has no call for this, but a wait that times out closes every pair and fails every other wait.
  void abort() override {
    aborted_ = true;
    try {
      char unused;
      mesh_->createUnboundBuffer(&unused, 1)->waitRecv(std::chrono::milliseconds(1));
    } catch (const std::exception&) {
    }
  }

 private:
  // Visits the rows of this rank's columns, or of the others', with their places in `packed_`.
  template <class Visit>
  void forEachRun(const View& values, std::span<const ColumnRange> columnsByRank, bool own, Visit visit) {
    float* packed = packed_.data();
    for (int rank = 0; rank < mesh_->size; ++rank) {
      const ColumnRange columns = columnsByRank[rank];
      for (int row = 0; row < values.rows; ++row, packed += columns.count) {
        if ((rank == mesh_->rank) == own) visit(values.at(row) + columns.start, packed, columns.count);
      }
    }
  }

  template <class Call>
  void communicate(Call call) {
    try {
      for (const auto& [peer, address] : std::exchange(unconnected_, {})) mesh_->getPair(peer)->connect(address);
      call();
    } catch (const std::exception& error) {
      check(!aborted_, "the device was closed");
      throw std::runtime_error("lost another rank: " + causeOf(error));
    }
  }

  const std::shared_ptr<Mesh> mesh_;
  std::vector<std::pair<int, std::vector<char>>> unconnected_;
  std::vector<float> packed_;
  std::atomic<bool> aborted_ = false;
};

}  // namespace

std::unique_ptr<GlooCollectives> listenForGloo(const GlooGroup& group) {
  check(group.rank >= 0 && group.rank < group.rankCount, "the rank is outside the group");
  try {
    return std::make_unique<Gloo>(group);
  } catch (const std::exception& error) {
    throw std::runtime_error("cannot listen for the other ranks on " + group.address + ": " + causeOf(error));
  }
}

}  // namespace headshard
