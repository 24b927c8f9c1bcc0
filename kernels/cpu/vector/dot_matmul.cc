// BF16 weights on the AVX-512 bfloat16 dot product.
#include "cpu/vector/bfloat_pairs.h"
#include "cpu/vector/weight_tile.h"

namespace headshard::cpu::HEADSHARD_FORM {
namespace {

constexpr int kTileTokens = kBfloatTileRows / 2;
constexpr int kPairs = kBlockColumns / 2;
using InputTile = uint32_t[kBfloatTileRows][kPairs];

template <int Tokens>
void multiplyTile(const MatmulTask& task, int tile, int firstToken) {
  const WeightTile<WeightType::BF16> weights(*task.panels, tile);
  const int blocks = task.panels->blocks;
  const InputTile* inputs = reinterpret_cast<const InputTile*>(task.input) + firstToken / kBfloatTileRows * blocks;
  Floats sums[Tokens][2] = {};
  for (int block = 0; block < blocks; ++block) {
    if (firstToken == 0) weights.prefetchAfter(block);
    const auto* rows = inputs[block] + firstToken % kBfloatTileRows;
    for (int pair = 0; pair < kPairs; ++pair) {
      const Words columns[2] = {load<Words>(weights.lanes(0, block, pair * kPlaneBytes, 4)),
                                load<Words>(weights.lanes(1, block, pair * kPlaneBytes, 4))};
      UNROLLED_FOR (token, Tokens) {
        const Words input = splatWord(rows[token] + pair);
        UNROLLED_FOR (vector, 2) sums[token][vector] = multiplyAddPairs(columns[vector], input, sums[token][vector]);
      }
    }
  }
  TileOutput(task.output, tile, firstToken).write(sums);
}

}  // namespace

bool suitsBfloats(WeightType type, int) { return type == WeightType::BF16; }

void multiplyBfloats(const MatmulTask& task) {
  for (int tile = firstTile(task); tile < endTile(task); ++tile) {
    for (int token = 0; token < task.output.rows; token += kTileTokens) {
      withCount<kTileTokens>(task.output.rows - token, [&](auto count) { multiplyTile<count()>(task, tile, token); });
    }
  }
}

}  // namespace headshard::cpu::HEADSHARD_FORM
