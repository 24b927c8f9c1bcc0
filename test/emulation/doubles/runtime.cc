// The CUDA runtime's GPUs, memory and launches. The limits are those of compute capability 8.0.
#include <climits>
#include <cstring>
#include <map>

#include "doubles/memory.h"
#include "doubles/streams.h"
#include "simt/grid.h"

using namespace emulation;

namespace {

constexpr size_t kSharedBytesUnasked = 48 << 10;
constexpr size_t kMostSharedBytes = 163 << 10;

auto& pinned = *new std::map<const std::byte*, size_t>;
auto& allowedSharedBytes = *new std::map<std::pair<int, const void*>, size_t>;

bool isPinned(const void* data, size_t bytes) {
  const auto* start = static_cast<const std::byte*>(data);
  auto found = pinned.upper_bound(start);
  return found != pinned.begin() && (--found, start + bytes <= found->first + found->second);
}

bool isOnOwnGpu(const void* data, size_t bytes) { return gpuHolding(data, bytes) == currentGpu(); }

template <class Action>
cudaError_t defer(cudaStream_t stream, Action action) {
  return submit(stream, [action = std::move(action)] { return action(), true; });
}

}  // namespace

cudaError_t cudaDriverGetVersion(int* version) {
  *version = CUDART_VERSION;
  return cudaSuccess;
}

cudaError_t cudaGetDeviceCount(int* count) {
  *count = kGpuCount;
  return cudaSuccess;
}

cudaError_t cudaGetDeviceProperties(cudaDeviceProp* properties, int) {
  *properties = {"Emulation, not a GPU", kGpuBytes, 8, 0, 1, kMostSharedBytes};
  return cudaSuccess;
}

cudaError_t cudaMemGetInfo(size_t* free, size_t* total) {
  const auto lock = lockDriver();
  *free = kGpuBytes - usedBytes(currentGpu());
  *total = kGpuBytes;
  return cudaSuccess;
}

cudaError_t cudaMalloc(void** data, size_t bytes) {
  const auto lock = lockDriver();
  *data = allocateOnGpu(currentGpu(), bytes);
  return *data ? cudaSuccess : cudaErrorMemoryAllocation;
}

cudaError_t cudaFree(void* data) {
  const auto lock = lockDriver();
  drainGpu(gpuHolding(data, 1));
  freeOnGpu(data);
  return cudaSuccess;
}

cudaError_t cudaMallocAsync(void** data, size_t bytes, cudaStream_t) { return cudaMalloc(data, bytes); }

cudaError_t cudaFreeAsync(void* data, cudaStream_t stream) {
  const auto lock = lockDriver();
  return defer(stream, [data] { freeOnGpu(data); });
}

cudaError_t cudaMallocHost(void** data, size_t bytes) {
  const auto lock = lockDriver();
  *data = malloc(bytes);
  pinned[static_cast<std::byte*>(*data)] = bytes;
  return cudaSuccess;
}

cudaError_t cudaFreeHost(void* data) {
  const auto lock = lockDriver();
  pinned.erase(static_cast<std::byte*>(data));
  free(data);
  return cudaSuccess;
}

cudaError_t cudaHostRegister(void* data, size_t bytes, unsigned flags) {
  const auto lock = lockDriver();
  const auto* start = static_cast<const std::byte*>(data);
  if (bytes == 0 || flags != cudaHostRegisterMapped) return refuse("only mapped memory, and some, can be registered");
  if (isPinned(start, 1) || pinned.lower_bound(start) != pinned.lower_bound(start + bytes))
    return refuse("the memory is already registered");
  pinned[start] = bytes;
  return cudaSuccess;
}

cudaError_t cudaHostUnregister(void* data) {
  const auto lock = lockDriver();
  return pinned.erase(static_cast<std::byte*>(data)) ? cudaSuccess : refuse("the memory is not registered");
}

cudaError_t cudaHostGetDevicePointer(void** mapped, void* data, unsigned) {
  const auto lock = lockDriver();
  *mapped = data;
  return isPinned(data, 1) ? cudaSuccess : refuse("the memory is not registered");
}

cudaError_t cudaMemsetAsync(void* target, int value, size_t bytes, cudaStream_t stream) {
  const auto lock = lockDriver();
  if (!isOnOwnGpu(target, bytes)) return refuse("a fill lies outside this GPU's memory");
  return defer(stream, [=] { fillOnGpu(target, value, bytes); });
}

cudaError_t cudaMemcpyAsync(void* target, const void* source, size_t bytes, cudaMemcpyKind kind, cudaStream_t stream) {
  const auto lock = lockDriver();
  const bool upload = kind == cudaMemcpyHostToDevice;
  if (!isOnOwnGpu(upload ? target : source, bytes)) return refuse("a copy lies outside this GPU's memory");
  if (!isPinned(upload ? source : target, bytes)) return refuse("a copy with memory that is not pinned would block");
  return defer(stream, [=] { std::memcpy(target, source, bytes); });
}

cudaError_t emulation::allowSharedBytes(const void* kernel, int bytes) {
  const auto lock = lockDriver();
  if (static_cast<size_t>(bytes) > kMostSharedBytes)
    return refuse("a kernel asks for more shared memory than there is");
  allowedSharedBytes[{currentGpu(), kernel}] = bytes;
  return cudaSuccess;
}

cudaError_t emulation::launch(const void* kernel, const cudaLaunchConfig_t& config, std::function<void()> thread) {
  const auto lock = lockDriver();
  const dim3 grid = config.gridDim, block = config.blockDim;
  if (grid.x - 1 >= INT_MAX || grid.y - 1 >= 65535 || grid.z - 1 >= 65535)
    return refuse("a grid is empty or too large");
  if (block.x - 1 >= 1024) return refuse("a block is empty or too large");
  if (block.x % kWarpLanes != 0 || block.y != 1 || block.z != 1) return refuse("only rows of whole warps are emulated");
  const size_t allowed = allowedSharedBytes.try_emplace({currentGpu(), kernel}, kSharedBytesUnasked).first->second;
  if (config.dynamicSmemBytes > allowed) return refuse("a launch has more shared memory than its kernel asked for");
  return defer(config.stream,
               [config, thread = std::move(thread)] { config.stream->state->failure = runGrid(config, thread); });
}
