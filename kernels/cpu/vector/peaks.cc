#include "cpu/vector/kernels.h"

namespace headshard::cpu::HEADSHARD_FORM {

// Several streams, each prefetched, keep the most lines in flight.
void stream(const std::byte* data, size_t bytes) {
  constexpr int kStreams = 4, kLine = 64, kAhead = 1024;
  const size_t streamBytes = bytes / kStreams / kLine * kLine;
  Words seen{};
  for (size_t offset = 0; offset < streamBytes; offset += kLine) {
    UNROLLED_FOR (index, kStreams) {
      const std::byte* line = data + index * streamBytes + offset;
      __builtin_prefetch(line + kAhead, 0, 2);
      UNROLLED_FOR (part, kLine / kVectorBytes) seen |= load<Words>(line + part * kVectorBytes);
    }
  }
  [[maybe_unused]] volatile float sink = sumLanes(Floats(seen));
}

double spin(int rounds) {
  return 2 * repeatIndependently(rounds, [](Floats x, Floats sum) { return multiplyAdd(sum, x, x); });
}

}  // namespace headshard::cpu::HEADSHARD_FORM
