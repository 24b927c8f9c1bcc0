#include "cuda/attention/tile_layout.h"

#include <algorithm>
#include <bit>

#include "core/arithmetic.h"

namespace headshard::cuda {
namespace {

constexpr int kPiece = 8;
constexpr int kWidestKeyPart = 1 << 16;

int endOf(ColumnRange columns) { return columns.start + columns.count; }

// An odd number of pieces, so that the eight rows of a matrix lie in different banks.
int strideFor(int width) { return roundUp(width, kSide) + kPiece; }

bool canJoin(const Segment& segment, const CacheLists& own, const CachedColumns& other) {
  const CacheLists& cache = other.cache;
  const bool sameCache = own.pool.data == cache.pool.data && own.pool.width == cache.pool.width &&
                         own.pool.pageEntries == cache.pool.pageEntries && own.first == cache.first &&
                         own.count == cache.count;
  return sameCache && (other.columns.start - segment.columns.start) % kPiece == 0 &&
         other.columns.start <= endOf(segment.columns) && segment.columns.start <= endOf(other.columns);
}

void placeColumns(const Attention& attention, TileLayout& layout) {
  const CachedColumns* lists[kMostSegments] = {&attention.values};
  for (int part = 0; part < attention.keyPartCount; ++part) lists[1 + part] = &attention.keyParts[part].keys;
  const int listCount = 1 + attention.keyPartCount;

  Segment* segmentOf[kMostSegments];
  for (int list = 0; list < listCount; ++list) {
    const ColumnRange columns = lists[list]->columns;
    Segment* const end = layout.segments + layout.segmentCount;
    Segment* segment = segmentOf[list] = std::find_if(layout.segments, end, [&](const Segment& known) {
      return canJoin(known, lists[known.list]->cache, *lists[list]);
    });
    if (segment == end)
      layout.segments[layout.segmentCount++] = {lists[list]->cache.pool, list, columns, 0, 0, false, 0};
    const int start = std::min(segment->columns.start, columns.start);
    segment->columns = {start, std::max(endOf(segment->columns), endOf(columns)) - start};
  }

  const auto placeInSegment = [&](int list) { return lists[list]->columns.start - segmentOf[list]->columns.start; };
  for (int list = 0; list < listCount; ++list) {
    int& padded = segmentOf[list]->paddedCount;
    padded = std::max(padded, placeInSegment(list) + roundUp(lists[list]->columns.count, kSide));
  }
  int width = 0;
  for (Segment& segment : std::span(layout.segments, layout.segmentCount)) {
    segment.offset = width;
    segment.aligned = (segment.pool.width | segment.columns.start | segment.columns.count) % kPiece == 0;
    segment.laneShift = std::min<int>(std::bit_width<unsigned>(segment.paddedCount / kPiece - 1), 5);
    width += segment.paddedCount;
  }

  layout.valueOffset = segmentOf[0]->offset + placeInSegment(0);
  for (int part = 0; part < attention.keyPartCount; ++part) {
    layout.keyOffsets[part] = segmentOf[1 + part]->offset + placeInSegment(1 + part);
    layout.keyWidths[part] = roundUp(lists[1 + part]->columns.count, kSide);
  }
  // Warps multiply all their columns, and drop those beyond the values.
  layout.entryStride = strideFor(std::max(width, layout.valueOffset + layout.warpColumns * layout.warpsPerRowTile));
  layout.queryStride = strideFor(layout.keyWidths[0] + layout.keyWidths[1]);
}

void placeRegions(TileLayout& layout) {
  const int rows = layout.rowTiles * kSide;
  layout.queriesAt = 16;
  layout.exchangeAt = layout.queriesAt + rows * layout.queryStride * sizeof(uint16_t);
  layout.stagesAt = layout.exchangeAt + (layout.warpsPerRowTile > 1 ? rows * kTileEntries * sizeof(float) : 0);
  layout.sharedBytes = layout.stagesAt + layout.stages * kTileEntries * layout.entryStride * sizeof(uint16_t);
}

}  // namespace

std::optional<TileLayout> layOutTiles(const Attention& attention, size_t sharedBytes) {
  const View& output = attention.output.values;
  if (output.width > 2 * kMostWarpColumns) return std::nullopt;
  for (const KeyPart& part : std::span(attention.keyParts, attention.keyPartCount)) {
    if (part.queries.width > kWidestKeyPart) return std::nullopt;
  }
  TileLayout layout{};
  layout.warpColumns = std::clamp<int>(std::bit_ceil<unsigned>(output.width), 64, kMostWarpColumns);
  layout.warpsPerRowTile = divideUp(output.width, layout.warpColumns);
  placeColumns(attention, layout);

  const int64_t mostTokens = std::max(output.rows - attention.directory.sequenceCount + 1, 1);
  const int64_t mostRows = mostTokens * (output.heads / attention.values.cache.count);
  const unsigned neededTiles = std::min<int64_t>(divideUp<int64_t>(mostRows, kSide), kMostRowTiles);
  for (layout.rowTiles = std::bit_ceil(neededTiles); layout.rowTiles > 0; layout.rowTiles /= 2) {
    for (layout.stages = 3; layout.stages >= 2; --layout.stages) {
      placeRegions(layout);
      if (static_cast<size_t>(layout.sharedBytes) <= sharedBytes) return layout;
    }
  }
  return std::nullopt;
}

}  // namespace headshard::cuda
