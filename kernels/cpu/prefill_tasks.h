// What the forms of the prompt's estimates are given, and how they lay out their working space.
#pragma once

#include <algorithm>

#include "core/prefill_operations.h"
#include "cpu/form.h"

namespace headshard::cpu {

// Query heads that share their lists.
struct HeadGroup {
  PagedEntries keys[kMaxKeyParts];
  int keyPartCount;
  int length;
  int firstHead;
  int heads;
};

// Hands out aligned regions in turn. With no memory, it measures them.
class Regions {
 public:
  explicit Regions(std::byte* memory = nullptr) : memory_(memory) {}

  template <class T = float>
  T* take(size_t count) {
    std::byte* region = memory_ ? memory_ + bytes_ : nullptr;
    bytes_ += roundUp<size_t>(count * sizeof(T), 64);
    return reinterpret_cast<T*>(region);
  }

  size_t bytes() const { return bytes_; }

 private:
  std::byte* memory_;
  size_t bytes_ = 0;
};

// A key or query as floats. Transposing writes whole vectors of columns, and a row of bytes is whole cache lines.
constexpr size_t paddedWidth(const Prompt& prompt) { return roundUp(prompt.width(), 64); }
constexpr size_t transposedWidth(const Prompt& prompt) { return prompt.width() + 2 * kMaxLanes; }

// A vector of int8 entries, widened.
constexpr size_t widenedValues(const Prompt& prompt) {
  return size_t{kMaxLanes} * std::max(prompt.keyParts[0].keys.cache.pool.width,
                                      prompt.keyParts[prompt.keyPartCount - 1].keys.cache.pool.width);
}

// The most rows that are multiplied by a transposed tile at once.
inline constexpr int kMaxProductRows = 48;

// A task takes kMaxKeyTile cells of entries, and this many cells of rows at a time.
inline constexpr int kCellRowsAtOnce = 384;

struct CellSpace {
  CellSpace(Regions& regions, const CellScoring& cells)
      : widened(regions.take(widenedValues(cells.prompt))),
        queries(regions.take(kMaxProductRows * paddedWidth(cells.prompt))),
        keys(regions.take(kMaxKeyTile * transposedWidth(cells.prompt))),
        sums(regions.take(kMaxKeyTile * kCellRowsAtOnce)) {}

  float *widened, *queries, *keys, *sums;
};

// A task scans kMaxLanes segments.
struct ScanSpace {
  ScanSpace(Regions& regions, const Prompt& prompt)
      : widened(regions.take(widenedValues(prompt))),
        rows(regions.take(kMaxLanes * transposedWidth(prompt))),
        anchors(regions.take(kMaxLanes * transposedWidth(prompt))) {}

  float *widened, *rows, *anchors;
};

inline constexpr int kQueryAnchorsAtOnce = 384;
inline constexpr int kKeyAnchorsAtOnce = kMaxProductRows;

struct TileSpace {
  TileSpace(Regions& regions, const TileWeighing& tiles, int length)
      : scan(regions, tiles.prompt),
        queryRuns(regions.take(size_t{kMaxLanes} * std::min(tiles.rule.segment, length))),
        queries(regions.take(kQueryAnchorsAtOnce * transposedWidth(tiles.prompt))),
        keys(regions.take(kKeyAnchorsAtOnce * paddedWidth(tiles.prompt))),
        softmaxes(regions.take(size_t{2} * kQueryAnchorsAtOnce * divideUp(length, tiles.rule.segment))) {}

  ScanSpace scan;
  float *queryRuns, *queries, *keys, *softmaxes;
};

// The queries of a group, which all its tasks read. A unit is a block of one head's rows, and lanes run along them.
struct ScreenedQueries {
  ScreenedQueries(Regions& regions, const Screening& screening, const HeadGroup& group)
      : group(group),
        units(group.heads * screening.target.rows),
        paddedUnits(roundUp(units, kMaxLanes)),
        paddedRows(roundUp(std::min(screening.rowBlock, screening.prompt.rows()), kMaxLanes)),
        means(regions.take(screening.prompt.width() * paddedUnits)),
        values(regions.take(units * paddedRows * transposedWidth(screening.prompt))),
        codes(regions.take<uint32_t>(units * paddedRows * paddedWidth(screening.prompt) / 4)),
        scales(regions.take(units * paddedRows)),
        cutoffs(regions.take(units * paddedRows)) {}

  HeadGroup group;
  int units;
  size_t paddedUnits;
  size_t paddedRows;
  // [column][unit]
  float* means;
  // [unit][column][row], and the same with four columns in a word.
  float* values;
  uint32_t* codes;
  // [unit][row]
  float *scales, *cutoffs;
};

// A task takes this many key blocks, each padded to whole steps of the integer products.
inline constexpr int kScreenedBlocks = 6;
inline constexpr int kMaxScreenStep = 32;

struct ScreenSpace {
  ScreenSpace(Regions& regions, const Screening& screening, int length)
      : keys(kScreenedBlocks * roundUp<size_t>(std::min(screening.keyBlock, length), kMaxScreenStep)),
        widened(regions.take(widenedValues(screening.prompt))),
        means(regions.take(kScreenedBlocks * paddedWidth(screening.prompt))),
        centred(regions.take(keys * paddedWidth(screening.prompt))),
        codes(regions.take<int8_t>(keys * paddedWidth(screening.prompt))),
        scales(regions.take(keys)),
        offsets(regions.take<int32_t>(keys)),
        keyTerms(regions.take(keys * kMaxKeyTile)) {}

  size_t keys;
  float *widened, *means, *centred;
  int8_t* codes;
  float* scales;
  // What the zero of the queries' unsigned codes adds to each key's products.
  int32_t* offsets;
  // [key][unit]: the products of centred keys with the means of queries.
  float* keyTerms;
};

}  // namespace headshard::cpu
