// The instructions behind kernels/cuda/ptx.cuh, and shuffles. Lane layouts follow the PTX manual's sections on
// "Matrix Fragments for mma.m16n8k16 with floating point type" and on ldmatrix.
#include <algorithm>
#include <cstring>

#include "cuda/ptx.cuh"
#include "doubles/memory.h"
#include "simt/grid.h"

using namespace emulation;

namespace {

constexpr size_t kCopyBytes = 16;

template <class Operands>
Operands& of(void* const* operandsByLane, int lane) {
  return *static_cast<Operands*>(operandsByLane[lane]);
}

bool isAligned(const void* address) { return reinterpret_cast<uintptr_t>(address) % kCopyBytes == 0; }

bool isSharedPiece(const void* address) {
  const std::span<std::byte> shared = blockSharedMemory();
  const auto* start = static_cast<const std::byte*>(address);
  const bool inside = isAligned(start) && start >= shared.data() && start + kCopyBytes <= shared.data() + shared.size();
  if (!inside) reportViolation("16 bytes are misaligned or outside shared memory");
  return inside;
}

struct Shuffle {
  uint64_t bits;
  int sourceLane;
  uint64_t result;
};

void shuffleLanes(void* const* lanes) {
  for (int lane = 0; lane < kWarpLanes; ++lane) {
    Shuffle& own = of<Shuffle>(lanes, lane);
    own.result = of<Shuffle>(lanes, own.sourceLane & (kWarpLanes - 1)).bits;
  }
}

struct TileProduct {
  float* sums;
  uint32_t a[4];
  uint32_t b[2];
};

float element(const uint32_t* pairs, int index) {
  return __uint_as_float(pairs[index / 2] >> (16 * (index % 2)) << 16);
}

void multiplyLanes(void* const* lanes) {
  float a[16][16], b[16][8], products[16][8] = {};
  for (int lane = 0; lane < kWarpLanes; ++lane) {
    const TileProduct& own = of<TileProduct>(lanes, lane);
    const int group = lane >> 2, inGroup = lane % 4;
#pragma GCC unroll 8
    for (int i = 0; i < 8; ++i) {
      const int row = i < 2 || (i >= 4 && i < 6) ? group : group + 8;
      a[row][inGroup * 2 + (i & 1) + (i >= 4 ? 8 : 0)] = element(own.a, i);
    }
    for (int i = 0; i < 4; ++i) b[inGroup * 2 + (i & 1) + (i >= 2 ? 8 : 0)][group] = element(own.b, i);
  }
  for (int depth = 0; depth < 16; ++depth) {
    for (int row = 0; row < 16; ++row) {
      for (int column = 0; column < 8; ++column) products[row][column] += a[row][depth] * b[depth][column];
    }
  }
  for (int lane = 0; lane < kWarpLanes; ++lane) {
    for (int i = 0; i < 4; ++i) {
      of<TileProduct>(lanes, lane).sums[i] += products[(lane >> 2) + (i >= 2 ? 8 : 0)][lane % 4 * 2 + (i & 1)];
    }
  }
}

struct MatrixLoad {
  const uint16_t* row;
  uint32_t pairs[4];
};

template <bool Transposed>
void loadLanes(void* const* lanes) {
  for (int lane = 0; lane < kWarpLanes; ++lane) {
    if (!isSharedPiece(of<MatrixLoad>(lanes, lane).row)) return;
  }
  for (int matrix = 0; matrix < 4; ++matrix) {
    const auto at = [&](int row, int column) -> uint32_t {
      if (Transposed) std::swap(row, column);
      return of<MatrixLoad>(lanes, 8 * matrix + row).row[column];
    };
    for (int lane = 0; lane < kWarpLanes; ++lane) {
      of<MatrixLoad>(lanes, lane).pairs[matrix] = at(lane / 4, lane % 4 * 2) | at(lane / 4, lane % 4 * 2 + 1) << 16;
    }
  }
}

uint4 loadWith(WarpInstruction instruction, const uint16_t* row) {
  MatrixLoad load{row, {}};
  runWithWarp(instruction, &load);
  return {load.pairs[0], load.pairs[1], load.pairs[2], load.pairs[3]};
}

uint32_t toBfloat(float value) {
  const uint32_t bits = __float_as_uint(value);
  return value != value ? 0x7fff : (bits + 0x7fff + (bits >> 16 & 1)) >> 16;
}

}  // namespace

uint64_t emulation::shuffle(unsigned mask, uint64_t bits, int sourceLane) {
  if (mask != 0xffffffff) reportViolation("only shuffles of a whole warp are emulated");
  Shuffle operands{bits, sourceLane, 0};
  runWithWarp(shuffleLanes, &operands);
  return operands.result;
}

void __syncwarp() {
  runWithWarp([](void* const*) {}, nullptr);
}

uint32_t __byte_perm(uint32_t low, uint32_t high, uint32_t selector) {
  const uint64_t bytes = uint64_t{high} << 32 | low;
  const auto pick = [&](int byte) -> uint32_t {
    return (bytes >> (8 * (selector >> (4 * byte) & 7)) & 255) << (8 * byte);
  };
  return pick(0) | pick(1) | pick(2) | pick(3);
}

namespace headshard::cuda {

std::byte* sharedMemory() { return blockSharedMemory().data(); }

uint32_t packBfloats(float low, float high) { return toBfloat(low) | toBfloat(high) << 16; }

float fromFloat16(uint16_t bits) {
  const uint32_t magnitude = (bits & 0x7fff) << 13;
  const bool finite = (bits & 0x7c00) != 0x7c00;
  const float value = finite ? __uint_as_float(magnitude) * 0x1p112f : __uint_as_float(magnitude | 0x7f800000);
  return bits >> 15 ? -value : value;
}

float powerOfTwo(float exponent) { return exponent < -126 ? 0 : exp2f(exponent); }

void multiplyTiles(float (&sums)[4], uint4 a, uint32_t b0, uint32_t b1) {
  TileProduct product{sums, {a.x, a.y, a.z, a.w}, {b0, b1}};
  runWithWarp(multiplyLanes, &product);
}

uint4 loadMatrices(const uint16_t* row) { return loadWith(loadLanes<false>, row); }
uint4 loadMatricesTransposed(const uint16_t* row) { return loadWith(loadLanes<true>, row); }

// A copy may land at any time before its wait. So it spoils its target at once, and lands as late as it may.
void copyAsync(void* target, const void* source, bool present) {
  if (!isSharedPiece(target)) return;
  if (!isAligned(source) || (present && !isAllocated(source, kCopyBytes))) {
    return reportViolation("an asynchronous copy's source is misaligned or outside device memory");
  }
  std::memset(target, kUnwritten, kCopyBytes);
  ownCopies().pending.push_back({target, present ? source : nullptr, ownCopies().committedGroups});
}

void commitCopies() { ++ownCopies().committedGroups; }

void landCopies(size_t pendingGroups) {
  AsyncCopies& copies = ownCopies();
  std::erase_if(copies.pending, [&](const AsyncCopy& copy) {
    if (copy.group + pendingGroups >= copies.committedGroups) return false;
    *static_cast<uint4*>(copy.target) = copy.source ? *static_cast<const uint4*>(copy.source) : uint4{};
    return true;
  });
}

}  // namespace headshard::cuda
