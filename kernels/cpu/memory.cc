#include "cpu/memory.h"

#include <sys/mman.h>

#include <algorithm>
#include <stdexcept>
#include <string>

#include "core/arithmetic.h"

namespace headshard::cpu {

constexpr size_t kHugePage = 2 << 20;
constexpr size_t kCacheLine = 64;
constexpr size_t kRegionBytes = 256 << 20;

MappedMemory::MappedMemory(size_t bytes, Pages pages) {
  const size_t alignment = pages == Pages::Huge ? kHugePage : kCacheLine;
  mappedBytes_ = bytes + alignment;
  mapping_ = mmap(nullptr, mappedBytes_, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
  if (mapping_ == MAP_FAILED) throw std::runtime_error("out of memory: cannot map " + std::to_string(bytes) + " bytes");
  data_ = reinterpret_cast<std::byte*>(roundUp(reinterpret_cast<size_t>(mapping_), alignment));
#ifdef MADV_HUGEPAGE
  if (pages == Pages::Huge) madvise(data_, bytes, MADV_HUGEPAGE);
#endif
}

MappedMemory::~MappedMemory() { munmap(mapping_, mappedBytes_); }

std::byte* WeightArena::allocate(size_t bytes) {
  bytes = roundUp(bytes, kCacheLine);
  if (bytes > remaining_) {
    const size_t regionBytes = std::max(bytes, kRegionBytes);
    regions_.push_back(std::make_unique<MappedMemory>(regionBytes, MappedMemory::Pages::Huge));
    next_ = regions_.back()->data();
    remaining_ = regionBytes;
  }
  remaining_ -= bytes;
  next_ += bytes;
  return next_ - bytes;
}

std::byte* Scratch::reserve(size_t bytes) {
  if (!memory_ || bytes > bytes_) {
    memory_ = std::make_unique<MappedMemory>(2 * bytes, MappedMemory::Pages::Small);
    bytes_ = 2 * bytes;
  }
  return memory_->data();
}

}  // namespace headshard::cpu
