#pragma once

#include <chrono>
#include <memory>
#include <string>
#include <vector>

#include "collectives/collectives.h"

namespace headshard {

struct GlooGroup {
  // An IP address of this host.
  std::string address;
  int rank;
  int rankCount;
  std::chrono::milliseconds timeout;
};

// Collectives over TCP. A rank listens from the start, and connects to the others during its first call.
class GlooCollectives : public Collectives {
 public:
  using Invitation = std::vector<char>;

  // Where this rank listens for each of the others.
  virtual Invitation invitation() const = 0;
  virtual void accept(const std::vector<Invitation>& byRank) = 0;
};

std::unique_ptr<GlooCollectives> listenForGloo(const GlooGroup& group);

}  // namespace headshard
