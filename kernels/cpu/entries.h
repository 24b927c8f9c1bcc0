#pragma once

#include "cpu/context.h"

namespace headshard::cpu {

// Moves entries between rows of floats and their slots in pages.
class Entries {
 public:
  explicit Entries(Context& context) : context_(context) {}

  void append(const View& entries, const PageDirectory& directory, const CacheLists& cache);
  void read(const PageDirectory& directory, const CacheLists& cache, int firstEntry, const View& target);
  void readSlots(const PagePool& pool, const int32_t* slots, const View& target);
  void writeSlots(const View& source, const int32_t* slots, const PagePool& pool);
  void copyPages(const PageCopies& copies);

 private:
  void findSlots(const PagePool& pool, const int32_t* slots, int count);
  // Between the rows and the slots that were found for them.
  void store(const View& entries, const PagePool& pool);
  void load(const PagePool& pool, const View& target);
  // Calls visit(floats, slot) for each row and head that has a slot.
  template <class Visit>
  void forEachSlot(const View& entries, const Visit& visit);

  Context& context_;
  std::vector<std::byte*> slots_;
};

}  // namespace headshard::cpu
