// Quantised weights times inputs rounded to bytes. Every path does the same float arithmetic in the same order, so a
// token's result does not depend on the batch around it.
#include "cpu/vector/weight_tile.h"

namespace headshard::cpu::HEADSHARD_FORM {
namespace {

// As many tokens as the registers hold sums for.
constexpr int kTileTokens = kLanes == 16 ? 6 : 4;
// Up to here, unpacking in registers is cheaper than through memory.
constexpr int kFewTokens = kLanes == 16 ? 4 : 2;

// A tile unpacked once for many tokens.
template <int CodeBits, int Groups>
struct UnpackedTile {
  static constexpr int kCodeBits = CodeBits;
  static constexpr int kGroups = Groups;

  struct Block {
    Words codes[kBlockSteps][2];
    Scales scales[Groups][2];
  };
  Block* blocks;

  template <class Packed>
  void unpack(const Packed packed, int blockCount) {
    for (int block = 0; block < blockCount; ++block) {
      packed.prefetchAfter(block);
      UNROLLED_FOR (vector, 2) {
        UNROLLED_FOR (step, kBlockSteps) blocks[block].codes[step][vector] = packed.codes(vector, block, step);
        UNROLLED_FOR (group, Groups) blocks[block].scales[group][vector] = packed.scales(vector, block, group);
      }
    }
  }

  INLINE Words codes(int vector, int block, int step) const { return blocks[block].codes[step][vector]; }
  INLINE Scales scales(int vector, int block, int group) const { return blocks[block].scales[group][vector]; }
  INLINE void prefetchAfter(int) const {}
};

template <int Tokens, class Tile>
__attribute__((noinline)) void multiplyTile(const Tile tile, const InputBlock* inputs, size_t blocks,
                                            TileOutput output) {
  constexpr int kSteps = kBlockSteps / Tile::kGroups;
  Floats sums[Tokens][2] = {};
  for (size_t block = 0; block < blocks; ++block, ++inputs) {
    tile.prefetchAfter(block);
    UNROLLED_FOR (group, Tile::kGroups) {
      ByteDot<Tile::kCodeBits> dots[Tokens][2];
      UNROLLED_FOR (step, kSteps) {
        const int place = group * kSteps + step;
        const Words codes[2] = {tile.codes(0, block, place), tile.codes(1, block, place)};
        UNROLLED_FOR (token, Tokens) {
          const Words four = splatWord(inputs[token * blocks].values + 4 * place);
          UNROLLED_FOR (vector, 2) dots[token][vector].add(step, codes[vector], four);
        }
      }
      const Scales scales[2] = {tile.scales(0, block, group), tile.scales(1, block, group)};
      UNROLLED_FOR (token, Tokens) {
        const InputBlock& input = inputs[token * blocks];
        const Floats scale = splat(input.scale), sum = splat(Tile::kGroups == 1 ? input.sum : input.halfSums[group]);
        UNROLLED_FOR (vector, 2) {
          Floats& total = sums[token][vector];
          total = multiplyAdd(scales[vector].offset, sum, total);
          total = multiplyAdd(toFloats(dots[token][vector].total()) * scale, scales[vector].scale, total);
        }
      }
    }
  }
  output.write(sums);
}

template <WeightType Type>
void multiply(const MatmulTask& task) {
  const int tokens = task.output.rows;
  const size_t blocks = task.panels->blocks;
  const InputBlock* inputs = reinterpret_cast<const InputBlock*>(task.input);
  // A byte dot product does not care how many bits the codes use.
  using Unpacked = UnpackedTile<kLanes == 16 ? 8 : WeightTile<Type>::kCodeBits, WeightTile<Type>::kGroups>;
  Unpacked unpacked{reinterpret_cast<typename Unpacked::Block*>(task.scratch)};

  for (int tile = firstTile(task); tile < endTile(task); ++tile) {
    const WeightTile<Type> packed(*task.panels, tile);
    if (tokens <= kFewTokens) {
      withCount<kFewTokens>(tokens,
                            [&](auto count) { multiplyTile<count()>(packed, inputs, blocks, {task.output, tile, 0}); });
      continue;
    }
    unpacked.unpack(packed, blocks);
    for (int token = 0; token < tokens; token += kTileTokens) {
      withCount<kTileTokens>(tokens - token, [&](auto count) {
        multiplyTile<count()>(unpacked, inputs + token * blocks, blocks, {task.output, tile, token});
      });
    }
  }
}

}  // namespace

void multiplyIntegers(const MatmulTask& task) {
  withWeightType(task.panels->type, [&]<WeightType Type>(WeightTag<Type>) {
    if constexpr (isQuantized(Type)) multiply<Type>(task);
  });
}

}  // namespace headshard::cpu::HEADSHARD_FORM
