// Products of many tokens on AMX. Weights are turned into bfloat16 a few strips at a time, and every token then passes
// over those strips while they are in cache.
#include "cpu/vector/amx.h"
#include "cpu/vector/weight_tile.h"

namespace headshard::cpu::HEADSHARD_FORM {
namespace {

// Below these, converting the weights costs more than the vector kernels' whole product.
constexpr int kFewestQuantizedRows = 24;
constexpr int kFewestFloatRows = 9;

template <WeightType Type>
INLINE void convertBlock(const WeightTile<Type>& weights, int panel, int block, Tile& target) {
  if constexpr (Type == WeightType::F16) {
    UNROLLED_FOR (pair, kLanes) {
      const uint8_t* halves = weights.lanes(panel, block, pair * kPlaneBytes, 2);
      target[pair] = pairUp(loadFloat16(halves), loadFloat16(halves + kPlaneBytes / 2));
    }
  } else {
    constexpr int kSteps = kBlockSteps / WeightTile<Type>::kGroups;
    UNROLLED_FOR (group, WeightTile<Type>::kGroups) {
      // Each byte is masked where it lies, and its scale makes up for the place.
      const auto [scale, offset] = weights.scales(panel, block, group);
      const Floats scales[4] = {scale, scale * 0x1p-8f, scale * 0x1p-16f, scale};
      UNROLLED_FOR (step, kSteps) {
        const int place = group * kSteps + step;
        const Words codes = weights.codes(panel, block, place);
        Floats values[4];
        UNROLLED_FOR (byte, 4)
          values[byte] = multiplyAdd(toFloats(Ints(byte == 3 ? codes >> 24 : codes & (0xffu << (8 * byte)))),
                                     scales[byte], offset);
        target[2 * place] = pairUp(values[0], values[1]);
        target[2 * place + 1] = pairUp(values[2], values[3]);
      }
    }
  }
}

// Returns the strips as [panel][block] tiles, which is how BF16 weights are kept anyway.
const Tile* convertStrips(const MatmulTask& task, int firstStrip, int endStrip) {
  const Panels& panels = *task.panels;
  if (panels.type == WeightType::BF16)
    return reinterpret_cast<const Tile*>(panels.data + 2 * firstStrip * panels.panelBytes);
  Tile* const tiles = reinterpret_cast<Tile*>(task.scratch);
  withWeightType(panels.type, [&]<WeightType Type>(WeightTag<Type>) {
    if constexpr (Type != WeightType::F32 && Type != WeightType::BF16) {
      const int blocks = panels.blocks;
      for (int strip = firstStrip; strip < endStrip; ++strip) {
        const WeightTile<Type> weights(panels, strip);
        Tile* target = tiles + 2 * (strip - firstStrip) * blocks;
        for (int block = 0; block < blocks; ++block) {
          weights.prefetchAfter(block);
          for (int panel = 0; panel < 2; ++panel) convertBlock(weights, panel, block, target[panel * blocks + block]);
        }
      }
    }
  });
  return tiles;
}

template <int TokenTiles>
INLINE void multiplyStrip(const MatmulTask& task, const Tile* weights, int strip, int firstToken) {
  using Sums = TileSums<TokenTiles, 2>;
  const View& output = task.output;
  const int blocks = task.panels->blocks;
  const Tile* inputs = reinterpret_cast<const Tile*>(task.input) + firstToken / kLanes * blocks;
  const TileOutput target(output, strip, firstToken);
  const int tokens = smaller(TokenTiles * kLanes, output.rows - firstToken);

  Sums::zero();
  for (int block = 0; block < blocks; ++block) {
    // A tile store waits for each of its lines in turn, so they are asked for early.
    for (int token = 2 * block; token < smaller(2 * block + 2, tokens); ++token) {
      UNROLLED_FOR (panel, 2) __builtin_prefetch(target.first + token * target.rowStride + panel * kLanes, 1);
    }
    Sums::addProduct([&](int tile) { return TileAddress{inputs + tile * blocks + block}; },
                     [&](int panel) { return TileAddress{weights + panel * blocks + block}; });
  }
  if (tokens == TokenTiles * kLanes && target.columns >= kStripRows) {
    Sums::store([&](int tile, int panel) {
      return TileAddress{target.first + (tile * target.rowStride + panel) * kLanes, target.rowStride * sizeof(float)};
    });
    return;
  }
  Floats sums[TokenTiles * kLanes][1][2];
  Sums::store([&](int tile, int panel) { return TileAddress{&sums[tile * kLanes][0][panel], sizeof sums[0]}; });
  for (int token = 0; token < tokens; ++token) TileOutput(output, strip, firstToken + token).write(sums[token]);
}

}  // namespace

bool suitsBfloats(WeightType type, int rows) {
  return type != WeightType::F32 && rows >= (isQuantized(type) ? kFewestQuantizedRows : kFewestFloatRows);
}

void multiplyBfloats(const MatmulTask& task) {
  configureTiles();
  const int tokens = task.output.rows, stripTiles = 2 * task.panels->blocks;
  // With one pass over the tokens, a strip is best used at once, while it is in the first-level cache.
  const int stripsAtOnce = tokens <= 2 * kLanes ? 1 : larger<int>(kUnpackedBytes / (stripTiles * sizeof(Tile)), 1);
  for (int first = task.firstStrip; first < task.endStrip; first += stripsAtOnce) {
    const int end = smaller(first + stripsAtOnce, task.endStrip);
    const Tile* weights = convertStrips(task, first, end);
    for (int token = 0; token < tokens; token += 2 * kLanes) {
      withCount<2>((tokens - token + kLanes - 1) / kLanes, [&](auto tokenTiles) {
        for (int strip = first; strip < end; ++strip)
          multiplyStrip<tokenTiles()>(task, weights + (strip - first) * stripTiles, strip, token);
      });
    }
  }
}

}  // namespace headshard::cpu::HEADSHARD_FORM
