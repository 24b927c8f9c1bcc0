// Reads packed weights two vectors of rows at a time.
#pragma once

#include "cpu/vector/kernels.h"

namespace headshard::cpu::HEADSHARD_FORM {

inline constexpr int kTileRows = 2 * kLanes;
inline constexpr int kTilesPerStrip = kStripRows / kTileRows;

struct Scales {
  Floats scale;
  Floats offset;
};

// The levels that IQ4_NL's codes stand for, plus 128.
inline constexpr uint8_t kNonLinearLevels[16] = {1,   24,  45,  63,  79,  93,  106, 118,
                                                 129, 141, 153, 166, 181, 197, 217, 241};

template <WeightType Type>
class WeightTile {
 public:
  static constexpr BlockLayout kLayout = layoutOf(Type);
  static constexpr int kCodeBits = Type == WeightType::IQ4_NL ? 8 : kLayout.bits;
  // Runs of columns in a block that have their own scale.
  static constexpr int kGroups = kLayout.scaling == Scaling::NestedHalves ? 2 : 1;

  INLINE WeightTile(const Panels& panels, int tile)
      : panel_(panels.data + tile * kTileRows / kPanelRows * panels.panelBytes),
        lane_(tile * kTileRows % kPanelRows),
        panelBytes_(panels.panelBytes),
        blocksOffset_(panels.blocksOffset),
        superblockPhase_(panels.superblockPhase) {}

  // The lanes of `vector` in a plane that gives each row `laneBytes`.
  INLINE const uint8_t* lanes(int vector, int block, int planeOffset, int laneBytes) const {
    return panelOf(vector) + blockOffset(block) + planeOffset + laneOf(vector) * laneBytes;
  }

  INLINE Words codes(int vector, int block, int step) const {
    const auto plane = [&](int index) { return load<Words>(lanes(vector, block, index * kPlaneBytes, 4)); };
    if constexpr (kLayout.bits == 8) return plane(step);
    const Words nibbles = (plane(step / 2) >> (4 * (step % 2))) & 0x0f0f0f0f;
    if constexpr (Type == WeightType::IQ4_NL) return lookUpNibbles(kNonLinearLevels, nibbles);
    if constexpr (kLayout.bits == 4) return nibbles;
    const int bit = step * (kLayout.bits - 4), shift = bit % 8;
    const Words rest = plane(4 + bit / 8);
    return nibbles |
           ((shift < 4 ? rest << (4 - shift) : rest >> (shift - 4)) & (kLayout.bits == 5 ? 0x10101010 : 0x30303030));
  }

  INLINE Scales scales(int vector, int block, int group) const {
    constexpr int kStart = kLayout.codeBytes();
    constexpr float kCentre = 1 << (kCodeBits - 1);
    if constexpr (kLayout.nested()) {
      const uint8_t* shared =
          panelOf(vector) + 2 * laneOf(vector) +
          static_cast<unsigned>(block + superblockPhase_) / kBlocksPerSuperblock * kLayout.superblockBytes();
      const Floats scale =
          loadFloat16(shared) * toFloats(loadSignedBytes(lanes(vector, block, kStart + group * kPanelRows, 1)));
      if constexpr (kGroups == 2) return {scale, scale * -kCentre};
      const Ints minimums = loadUnsignedBytes(lanes(vector, block, kStart + kPanelRows, 1));
      return {scale, loadFloat16(shared + 2 * kPanelRows) * toFloats(-minimums)};
    } else {
      const Floats scale = loadFloat16(lanes(vector, block, kStart, 2));
      if constexpr (kLayout.scaling == Scaling::Symmetric) return {scale, scale * -kCentre};
      return {scale, loadFloat16(lanes(vector, block, kStart + 2 * kPanelRows, 2))};
    }
  }

  // Asks for the weights that will be wanted a little after `block`, which may be those of the next tile.
  INLINE void prefetchAfter(int block) const {
    size_t ahead = blockOffset(block) + kPrefetchBytes;
    if (kTwoPanels && ahead >= panelBytes_) ahead += panelBytes_;
    constexpr int kLines = (kLayout.bytes() + 63) / 64;
    UNROLLED_FOR (line, kLines) {
      __builtin_prefetch(panel_ + ahead + 64 * line);
      if (kTwoPanels) __builtin_prefetch(panel_ + panelBytes_ + ahead + 64 * line);
    }
  }

 private:
  static constexpr bool kTwoPanels = kTileRows > kPanelRows;
  static constexpr size_t kPrefetchBytes = 2048;

  INLINE const uint8_t* panelOf(int vector) const { return kTwoPanels ? panel_ + vector * panelBytes_ : panel_; }
  INLINE int laneOf(int vector) const { return kTwoPanels ? 0 : lane_ + vector * kLanes; }
  INLINE size_t blockOffset(int block) const { return blocksOffset_ + static_cast<size_t>(block) * kLayout.bytes(); }

  const uint8_t* panel_;
  int lane_;
  size_t panelBytes_;
  size_t blocksOffset_;
  int superblockPhase_;
};

// Where the results of one tile go.
struct TileOutput {
  float* first;
  size_t rowStride;
  int columns;

  INLINE TileOutput(const View& output, int tile, int token)
      : first(output.data + token * output.rowStride + tile * kTileRows),
        rowStride(output.rowStride),
        columns(output.width - tile * kTileRows) {}

  template <int Tokens>
  INLINE void write(const Floats (&sums)[Tokens][2]) const {
    UNROLLED_FOR (token, Tokens) {
      UNROLLED_FOR (vector, 2) {
        storeFloats(first + token * rowStride + vector * kLanes, sums[token][vector],
                    larger(columns - vector * kLanes, 0));
      }
    }
  }
};

// The tiles of a task, less those that hold only padding.
INLINE int firstTile(const MatmulTask& task) { return task.firstStrip * kTilesPerStrip; }
INLINE int endTile(const MatmulTask& task) {
  return smaller(task.endStrip * kTilesPerStrip, (task.output.width + kTileRows - 1) / kTileRows);
}

}  // namespace headshard::cpu::HEADSHARD_FORM
