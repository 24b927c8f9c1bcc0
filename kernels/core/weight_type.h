#pragma once

#include <array>
#include <string_view>

namespace headshard {

enum class WeightType { F32, F16, BF16, Q8_0, Q4_0, Q4_1, Q5_0, Q5_1, Q4_K, Q5_K, Q6_K, IQ4_NL };

// How a checkpoint stores a run of values.
struct StoredBlock {
  std::string_view name;
  int values;
  int bytes;
};

// In the order of WeightType.
inline constexpr std::array<StoredBlock, 12> kStoredBlocks{{
    {"F32", 1, 4},
    {"F16", 1, 2},
    {"BF16", 1, 2},
    {"Q8_0", 32, 34},
    {"Q4_0", 32, 18},
    {"Q4_1", 32, 20},
    {"Q5_0", 32, 22},
    {"Q5_1", 32, 24},
    {"Q4_K", 256, 144},
    {"Q5_K", 256, 176},
    {"Q6_K", 256, 210},
    {"IQ4_NL", 32, 18},
}};

constexpr const StoredBlock& storedBlock(WeightType type) { return kStoredBlocks[static_cast<int>(type)]; }
constexpr bool isQuantized(WeightType type) { return storedBlock(type).values > 1; }

}  // namespace headshard
