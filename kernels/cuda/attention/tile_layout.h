// Where the tensor-core kernel keeps things in shared memory. Offsets and strides count bfloat16 values.
#pragma once

#include <optional>

#include "core/operations.h"

namespace headshard::cuda {

// Entries are taken one per lane, from multiples of this on, so that a row's result does not depend on its neighbours.
inline constexpr int kTileEntries = 32;
// The side of a tensor-core product, for rows, entries and columns alike.
inline constexpr int kSide = 16;
// A warp has registers for this many columns of the output. Wider values are shared between two.
inline constexpr int kMostWarpColumns = 256;
inline constexpr int kMostRowTiles = 4;
inline constexpr int kMostSegments = 1 + kMaxKeyParts;

// Columns of one cache that are loaded together. Keys and values that overlap or adjoin share one.
struct Segment {
  PagePool pool;
  // Which of a block's page lists it follows.
  int list;
  ColumnRange columns;
  int offset;
  // Zeros follow the columns up to here, since products read whole sides.
  int paddedCount;
  // Whether every piece of 8 columns is whole and starts on 16 bytes.
  bool aligned;
  // 2 to this power lanes load one entry.
  int laneShift;
};

struct TileLayout {
  Segment segments[kMostSegments];
  int segmentCount;
  int keyOffsets[kMaxKeyParts];
  // Rounded up to whole sides, and zero for a part that is absent. A row of queries has one after the other.
  int keyWidths[kMaxKeyParts];
  int valueOffset;
  int entryStride;
  int queryStride;

  int warpColumns;
  int warpsPerRowTile;
  int rowTiles;
  int stages;

  // In bytes, after the number of the task.
  int queriesAt;
  int exchangeAt;
  int stagesAt;
  int sharedBytes;
};

// Empty when nothing fits.
std::optional<TileLayout> layOutTiles(const Attention& attention, size_t sharedBytes);

}  // namespace headshard::cuda
