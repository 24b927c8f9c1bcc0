// The estimates of a prompt's attention that are made in float32.
#include "cpu/vector/cell_scores.h"
#include "cpu/vector/tile_weights.h"

namespace headshard::cpu::HEADSHARD_FORM {
namespace {

// Multiplies up to kRows rows by a transposed tile. Both are first packed in place, which floats do not need.
struct FloatProducts {
  static constexpr int kRows = kBand;

  static void packRow(float*, int) {}
  static void packColumns(Floats*, int) {}

  template <int Vectors>
  static INLINE void multiply(const float* rows, size_t stride, int count, const Floats* tile, int width,
                              Floats (*products)[Vectors]) {
    Floats sums[kRows][Vectors];
    multiplyBand(rows, stride, count, tile, kVectors, width, sums);
    UNROLLED_FOR (row, kRows) {
      UNROLLED_FOR (vector, Vectors) products[row][vector] = sums[row][vector];
    }
  }
};

}  // namespace

void scoreCells(const CellScoring& cells, const HeadGroup& group, int firstCell, const CellSpace& space) {
  scoreCellsWith<FloatProducts>(cells, group, firstCell, space);
}

void findAnchors(const AnchorScan& scan, const HeadGroup& group, int firstEntry, const ScanSpace& space) {
  constexpr int kPrefetchAhead = 2;
  const PromptKeys keys(group, space.widened);
  const int segment = scan.rule.segment, end = smaller(group.length, firstEntry + kMaxLanes * segment);
  float* runs = scan.runs.at(0, scan.prompt.listOf(0, group.firstHead));
  for (int first = firstEntry; first < end; first += kLanes * segment) {
    Segment segments[kLanes];
    size_t count = 0;
    for (int start = first; start < end && count < kLanes; start += segment)
      segments[count++] = {smaller(segment, end - start), scan.forced - start, runs + start};
    scanSegments({segments, count}, scan.rule.cosine, scan.prompt.width(), space, [&](int step, Floats* target) {
      int entries[kLanes];
      for (int lane = 0; lane < kLanes; ++lane) {
        entries[lane] = smaller(first + lane * segment + step, end - 1);
        if (entries[lane] + kPrefetchAhead < end) keys.prefetch(entries[lane] + kPrefetchAhead);
      }
      keys.transpose(entries, target, 1);
    });
  }
}

void weighTiles(const TileWeighing& tiles, const HeadGroup& group, int firstTile, int endTile, const TileSpace& space) {
  weighTilesWith<FloatProducts>(tiles, group, firstTile, endTile, space);
}

}  // namespace headshard::cpu::HEADSHARD_FORM
