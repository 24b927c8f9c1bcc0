#include "doubles/memory.h"

#include <sanitizer/asan_interface.h>
#include <sys/mman.h>
#include <unistd.h>

#include <algorithm>
#include <cstdint>
#include <cstring>
#include <map>

#include "core/arithmetic.h"
#include "simt/grid.h"

namespace emulation {
namespace {

// Addresses are never used twice, so that a stale one stays invalid.
constexpr size_t kAddressBytes = size_t{1} << 40;
constexpr size_t kGapBytes = 16 << 10;
// Only this much of an allocation is marked, which leaves the pages of a large pool untouched.
constexpr size_t kMostMarkedBytes = 1 << 20;

struct Allocation {
  size_t bytes;
  int gpu;
};

const size_t pageBytes = sysconf(_SC_PAGESIZE);
std::byte* const addresses = static_cast<std::byte*>(
    mmap(nullptr, kAddressBytes, PROT_NONE, MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE, -1, 0));
std::byte* next = addresses;
auto& allocations = *new std::map<const std::byte*, Allocation>;
size_t used[kGpuCount];
int accessDepth;
std::span<std::byte> exposed;

// A protection key opens and shuts the memory with one instruction, where mprotect visits every page. -1 without one.
const int protectionKey = [] {
  const int key = pkey_alloc(0, PKEY_DISABLE_ACCESS);
  return key >= 0 && pkey_mprotect(addresses, kAddressBytes, PROT_READ | PROT_WRITE, key) == 0 ? key : -1;
}();

void setAccess(bool open) {
  if (protectionKey >= 0) {
    pkey_set(protectionKey, open ? 0 : PKEY_DISABLE_ACCESS);
  } else if (!exposed.empty()) {
    mprotect(exposed.data(), exposed.size(), open ? PROT_READ | PROT_WRITE : PROT_NONE);
  }
}

}  // namespace

void* allocateOnGpu(int gpu, size_t bytes) {
  if (bytes > kGpuBytes - used[gpu] || next + bytes + 2 * kGapBytes > addresses + kAddressBytes) return nullptr;
  std::byte* data = next + kGapBytes;
  __asan_poison_memory_region(next, kGapBytes);
  next = addresses + headshard::roundUp<size_t>(data + bytes + kGapBytes - addresses, pageBytes);
  __asan_poison_memory_region(data + bytes, next - (data + bytes));
  allocations[data] = {bytes, gpu};
  used[gpu] += bytes;
  const DeviceAccess access;
  std::memset(data, kUnwritten, std::min(bytes, kMostMarkedBytes));
  return data;
}

void freeOnGpu(void* data) {
  const auto [bytes, gpu] = allocations.extract(static_cast<std::byte*>(data)).mapped();
  used[gpu] -= bytes;
  madvise(data, bytes, MADV_DONTNEED);
  __asan_poison_memory_region(data, std::min(bytes, kMostMarkedBytes));
}

size_t usedBytes(int gpu) { return used[gpu]; }

int gpuHolding(const void* data, size_t bytes) {
  const auto* start = static_cast<const std::byte*>(data);
  auto found = allocations.upper_bound(start);
  if (found == allocations.begin()) return -1;
  --found;
  return start + bytes <= found->first + found->second.bytes ? found->second.gpu : -1;
}

void fillOnGpu(void* data, int value, size_t bytes) {
  const bool wholePages = value == 0 && reinterpret_cast<uintptr_t>(data) % pageBytes == 0 && bytes > kMostMarkedBytes;
  const size_t dropped = wholePages ? bytes / pageBytes * pageBytes : 0;
  if (dropped > 0) madvise(data, dropped, MADV_DONTNEED);
  std::memset(static_cast<std::byte*>(data) + dropped, value, bytes - dropped);
}

DeviceAccess::DeviceAccess() {
  if (accessDepth++ > 0 || allocations.empty()) return;
  exposed = {addresses + (allocations.begin()->first - addresses) / pageBytes * pageBytes, next};
  setAccess(true);
}

DeviceAccess::~DeviceAccess() {
  if (--accessDepth == 0) setAccess(false);
}

}  // namespace emulation
