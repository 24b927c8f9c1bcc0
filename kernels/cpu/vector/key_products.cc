// Dot products of keys in float32, for scoring, merging and clustering. A tile of keys is transposed once, so that
// lanes run along the keys and no product sums across them.
#include "cpu/vector/key_tiles.h"

namespace headshard::cpu::HEADSHARD_FORM {
namespace {

class TiledLogits {
 public:
  explicit TiledLogits(const LogitsTask& task) : task_(task), tile_(reinterpret_cast<Floats*>(task.scratch)) {}

  void run() {
    const std::span<const LogitsRow> rows = task_.rows;
    int seenEnd = 0;
    for (const LogitsRow& row : rows) seenEnd = larger(seenEnd, smaller(row.end, task_.end));
    Lookahead lookahead(task_.keys[0], smaller(task_.begin + kKeyTile, seenEnd), seenEnd);
    const int bytesPerBand = kKeyTile * task_.keys[0].pool.entryBytes() * kBand / rows.size();
    for (int first = task_.begin; first < task_.end; first += kKeyTile) {
      const int count = smaller(kKeyTile, task_.end - first);
      bool transposed = false;
      for (size_t row = 0; row < rows.size(); row += kBand) {
        const auto band = rows.subspan(row, smaller<size_t>(kBand, rows.size() - row));
        bool seen = false;
        for (const LogitsRow& one : band) seen |= larger(one.begin, first) < smaller(one.end, first + count);
        if (seen) {
          if (!std::exchange(transposed, true)) transposeTile(first, smaller(count, seenEnd - first));
          lookahead.advance(bytesPerBand);
          multiply(band, first, count);
        }
        for (const LogitsRow& one : band) hideUnseen(one, first, first + count);
      }
    }
  }

 private:
  template <class Element>
  void transposePart(const PagedEntries& keys, int first, int count, Floats* target) {
    const Element* entries[kKeyTile];
    findEntries(keys, first, count, kKeyTile, entries);
    if constexpr (std::is_same_v<Element, Widened>) {
      if (keys.pool.type == ElementType::Int8)
        widenEntries(keys.pool, keys.columns, count, kKeyTile, entries, task_.widened);
    }
    for (int vector = 0; vector < kVectors; ++vector)
      transposeKeys(entries + vector * kLanes, keys.columns, target + vector, kVectors);
  }

  // A part's padding is overwritten by the next part.
  void transposeTile(int first, int count) {
    Floats* target = tile_;
    for (const PagedEntries& keys : std::span(task_.keys, task_.keyPartCount)) {
      if (keys.pool.type == ElementType::Bfloat16) {
        transposePart<uint16_t>(keys, first, count, target);
      } else {
        transposePart<float>(keys, first, count, target);
      }
      target += keys.columns.count * kVectors;
    }
  }

  // A short band repeats its last row.
  __attribute__((noinline)) void multiply(std::span<const LogitsRow> band, int first, int count) {
    const LogitsRow* rows[kBand];
    UNROLLED_FOR (row, kBand) {
      rows[row] = &band[smaller<size_t>(row, band.size() - 1)];
      UNROLLED_FOR (vector, kVectors) __builtin_prefetch(rows[row]->logits + first + (vector + 1) * kLanes - 1, 1);
    }
    Floats sums[kBand][kVectors] = {};
    const Floats* tile = tile_;
    for (int part = 0; part < task_.keyPartCount; ++part) {
      const float* queries[kBand];
      UNROLLED_FOR (row, kBand) queries[row] = rows[row]->query[part];
      addProducts(queries, tile, task_.keys[part].columns.count, sums);
      tile += task_.keys[part].columns.count * kVectors;
    }
    const float scale = task_.scale;
    float ragged[kBand][kKeyTile];
    UNROLLED_FOR (row, kBand) {
      float* target = count == kKeyTile ? rows[row]->logits + first : ragged[row];
      UNROLLED_FOR (vector, kVectors) store(target + vector * kLanes, sums[row][vector] * scale);
    }
    for (size_t row = 0; count < kKeyTile && row < band.size(); ++row)
      std::memcpy(band[row].logits + first, ragged[row], count * sizeof(float));
  }

  const LogitsTask& task_;
  Floats* const tile_;
};

float inverseNorm(const float* key, int width) {
  Floats squares{};
  for (int column = 0; column < width; column += kLanes) {
    const Floats values = loadFloats(key + column, width - column);
    squares = multiplyAdd(values, values, squares);
  }
  const float sum = sumLanes(squares);
  return sum == 0 ? 0 : 1 / __builtin_sqrtf(sum);
}

}  // namespace

void tiledLogits(const LogitsTask& task) { TiledLogits(task).run(); }

// Lanes run along the even items, and each keeps its best so far. Short tiles and bands repeat their last item.
void matchChunk(const Matching& matching, int firstItem, std::byte* scratch) {
  constexpr int kBand = 4, kVectors = 2, kKeyTile = kVectors * kLanes;
  const int items = smaller(matching.chunk, matching.count - firstItem), odds = items / 2, evens = items - odds;
  const int width = matching.keys.width;
  const auto keyOf = [&](int item) { return matching.keys.at(matching.order[firstItem + item]); };
  float inverses[kMaxMatchChunk];
  for (int item = 0; item < items; ++item) inverses[item] = inverseNorm(keyOf(item), width);

  Floats* tile = reinterpret_cast<Floats*>(scratch);
  for (int firstEven = 0; firstEven < evens; firstEven += kKeyTile) {
    const float* keys[kKeyTile];
    for (int even = 0; even < kKeyTile; ++even) keys[even] = keyOf(2 * smaller(firstEven + even, evens - 1));
    Floats best[kVectors];
    Ints bestOdds[kVectors] = {};
    UNROLLED_FOR (vector, kVectors) {
      transposeKeys(keys + vector * kLanes, {0, width}, tile + vector, kVectors);
      best[vector] = splat(-kInfinity);
    }
    for (int firstOdd = 0; firstOdd < odds; firstOdd += kBand) {
      const float* rows[kBand];
      UNROLLED_FOR (row, kBand) rows[row] = keyOf(2 * smaller(firstOdd + row, odds - 1) + 1);
      Floats sums[kBand][kVectors] = {};
      addProducts(rows, tile, width, sums);
      UNROLLED_FOR (row, kBand) {
        const int odd = smaller(firstOdd + row, odds - 1);
        UNROLLED_FOR (vector, kVectors) {
          const Floats projections = sums[row][vector] * inverses[2 * odd + 1];
          bestOdds[vector] = projections > best[vector] ? odd + Ints{} : bestOdds[vector];
          best[vector] = larger(projections, best[vector]);
        }
      }
    }
    for (int even = firstEven; even < smaller(evens, firstEven + kKeyTile); ++even) {
      const int vector = (even - firstEven) / kLanes, lane = even % kLanes;
      const Match found{firstItem + 2 * bestOdds[vector][lane] + 1, best[vector][lane] * inverses[2 * even]};
      matching.matches[firstItem / 2 + even] = odds > 0 ? found : Match{-1, 0};
    }
  }
}

// The nearest centroid has the largest product with a key, less half its square. Short tiles and bands repeat their
// last.
void assignTile(const Clustering& clustering, int firstRow, const float* centroids, const float* halfSquares,
                std::byte* scratch) {
  const int endRow = smaller(firstRow + kMaxKeyTile, clustering.keys.rows), width = clustering.keys.width;
  Floats* tile = reinterpret_cast<Floats*>(scratch);
  for (int first = firstRow; first < endRow; first += kKeyTile) {
    const float* keys[kKeyTile];
    for (int key = 0; key < kKeyTile; ++key) keys[key] = clustering.keys.at(smaller(first + key, endRow - 1));
    Floats best[kVectors];
    Ints nearest[kVectors] = {};
    for (int vector = 0; vector < kVectors; ++vector) {
      transposeKeys(keys + vector * kLanes, {0, width}, tile + vector, kVectors);
      best[vector] = splat(-kInfinity);
    }
    for (int firstCluster = 0; firstCluster < clustering.clusters; firstCluster += kBand) {
      const auto clusterOf = [&](int row) { return smaller(firstCluster + row, clustering.clusters - 1); };
      const float* rows[kBand];
      UNROLLED_FOR (row, kBand) rows[row] = centroids + static_cast<size_t>(clusterOf(row)) * width;
      Floats sums[kBand][kVectors] = {};
      addProducts(rows, tile, width, sums);
      UNROLLED_FOR (row, kBand) {
        UNROLLED_FOR (vector, kVectors) {
          const Floats nearness = sums[row][vector] - halfSquares[clusterOf(row)];
          nearest[vector] = nearness > best[vector] ? clusterOf(row) + Ints{} : nearest[vector];
          best[vector] = larger(nearness, best[vector]);
        }
      }
    }
    std::memcpy(clustering.assignments + first, nearest, sizeof(int32_t) * smaller(kKeyTile, endRow - first));
  }
}

}  // namespace headshard::cpu::HEADSHARD_FORM
