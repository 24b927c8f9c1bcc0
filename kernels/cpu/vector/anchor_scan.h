// Finds runs of similar rows.
#pragma once

#include "cpu/vector/prompt_reader.h"

namespace headshard::cpu::HEADSHARD_FORM {

struct Segment {
  int length;
  // How many of the first rows are anchors in any case.
  int forced;
  float* runs;
};

// Each lane scans a segment, and read(step, target) transposes that row of each. Sums go column by column and are not
// fused, so every form and CUDA find the same anchors.
template <class Read>
void scanSegments(std::span<const Segment> segments, float cosine, int width, const ScanSpace& space,
                  const Read& read) {
  Floats *rows = asVectors(space.rows), *anchors = asVectors(space.anchors);
  Ints forced{}, latest{};
  Floats anchorSquares{};
  int longest = 0;
  for (size_t lane = 0; lane < segments.size(); ++lane) {
    forced[lane] = larger(segments[lane].forced, 1);
    longest = larger(longest, segments[lane].length);
  }
  std::memset(anchors, 0, width * sizeof(Floats));
  for (int step = 0; step < longest; ++step) {
    read(step, rows);
    Floats products{}, squares{}, norms;
    for (int column = 0; column < width; ++column) {
      products += rows[column] * anchors[column];
      squares += rows[column] * rows[column];
    }
    UNROLLED_FOR (lane, kLanes) norms[lane] = __builtin_sqrtf(squares[lane] * anchorSquares[lane]);
    const Ints begins = (step < forced) | (norms == 0) | ~(products / norms >= cosine);
    for (int column = 0; column < width; ++column) anchors[column] = begins ? rows[column] : anchors[column];
    anchorSquares = begins ? squares : anchorSquares;
    latest = begins ? step + Ints{} : latest;
    for (size_t lane = 0; lane < segments.size(); ++lane) {
      if (step >= segments[lane].length) continue;
      segments[lane].runs[step] = 0;
      segments[lane].runs[latest[lane]] = step + 1 - latest[lane];
    }
  }
}

}  // namespace headshard::cpu::HEADSHARD_FORM
