#pragma once

#include "cpu/context.h"

namespace headshard::cpu {

// Moves entries between rows of floats and their slots in pages.
class Entries {
 public:
  explicit Entries(Context& context) : context_(context) {}

  void append(const View& entries, const PageDirectory& directory, const CacheLists& cache);
  void read(const PageDirectory& directory, const CacheLists& cache, int firstEntry, const View& target);

 private:
  // Calls visit(floats, slot) for each row and head that has a slot.
  template <class Visit>
  void forEachSlot(const View& entries, const Visit& visit);

  Context& context_;
  std::vector<std::byte*> slots_;
};

}  // namespace headshard::cpu
