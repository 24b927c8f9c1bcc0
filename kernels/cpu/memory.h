#pragma once

#include <vector>

#include "core/backend.h"

namespace headshard::cpu {

// Pages straight from the system: zeroed, and resident only once touched.
class MappedMemory final : public Memory {
 public:
  enum class Pages { Small, Huge };

  MappedMemory(size_t bytes, Pages pages);
  MappedMemory(const MappedMemory&) = delete;
  ~MappedMemory() override;
  std::byte* data() const override { return data_; }

 private:
  void* mapping_;
  size_t mappedBytes_;
  std::byte* data_;
};

class BorrowedMemory final : public Memory {
 public:
  explicit BorrowedMemory(std::byte* data) : data_(data) {}
  std::byte* data() const override { return data_; }

 private:
  std::byte* const data_;
};

// Lays weights end to end in huge pages, since decoding streams through all of them for every token.
class WeightArena {
 public:
  std::byte* allocate(size_t bytes);

 private:
  std::vector<std::unique_ptr<MappedMemory>> regions_;
  std::byte* next_ = nullptr;
  size_t remaining_ = 0;
};

// Working space that grows to the largest size asked for. Growing loses the contents.
class Scratch {
 public:
  std::byte* reserve(size_t bytes);

 private:
  std::unique_ptr<MappedMemory> memory_;
  size_t bytes_ = 0;
};

}  // namespace headshard::cpu
