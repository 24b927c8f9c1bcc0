// Attention among the rows that begin runs, summed by tile.
#pragma once

#include "cpu/vector/anchor_scan.h"

namespace headshard::cpu::HEADSHARD_FORM {

// Lanes run along the anchors of the queries. Each keeps a softmax for every tile of entries, and no logit is stored.
template <class Products>
class TileWeights {
  static constexpr int kMostVectors = kQueryAnchorsAtOnce / kLanes;
  static_assert(kQueryAnchorsAtOnce % kKeyTile == 0 && kKeyAnchorsAtOnce % Products::kRows == 0);

  struct Softmax {
    Floats largest;
    Floats sum;
  };

 public:
  TileWeights(const TileWeighing& tiles, const HeadGroup& group, const TileSpace& space)
      : tiles_(tiles),
        prompt_(tiles.prompt),
        group_(group),
        space_(space),
        segment_(tiles.rule.segment),
        firstPosition_(group.length - prompt_.rows()),
        tileCount_(divideUp(group.length, segment_)),
        keys_(group, space.scan.widened),
        keyRuns_(tiles.runs.at(0, prompt_.listOf(0, group.firstHead))) {}

  // A unit is a tile of one head's rows.
  void run(int firstTile, int endTile) {
    const int endUnit = endTile * group_.heads;
    for (int unit = firstTile * group_.heads; unit < endUnit; unit += kLanes)
      addUnits(unit, smaller(kLanes, endUnit - unit));
    if (count_ > 0) weighAnchors();
  }

 private:
  void addUnits(int firstUnit, int units) {
    Segment segments[kLanes];
    QueryPlace starts[kLanes];
    for (int lane = 0; lane < kLanes; ++lane) {
      const int unit = firstUnit + smaller(lane, units - 1), row = unit / group_.heads * segment_;
      starts[lane] = {row, group_.firstHead + unit % group_.heads};
      segments[lane] = {smaller(segment_, prompt_.rows() - row), 0,
                        space_.queryRuns + lane * smaller(segment_, group_.length)};
    }
    scanSegments({segments, segments + units}, tiles_.rule.cosine, prompt_.width(), space_.scan,
                 [&](int step, Floats* target) {
                   QueryPlace places[kLanes];
                   for (int lane = 0; lane < kLanes; ++lane)
                     places[lane] = {smaller(starts[lane].row + step, prompt_.rows() - 1), starts[lane].head};
                   transposePromptQueries(prompt_, places, target, 1);
                 });
    for (int lane = 0; lane < units; ++lane) addAnchors(starts[lane], segments[lane]);
  }

  void addAnchors(QueryPlace start, const Segment& segment) {
    std::memset(tiles_.target.at(start.row / segment_, start.head), 0, tileCount_ * sizeof(float));
    const auto weightOf = [&](int row) {
      return tiles_.counted ? segment.runs[row] : smaller(segment.runs[row], 1.0f);
    };
    float total = 0;
    for (int row = 0; row < segment.length; ++row) total += weightOf(row);
    for (int row = 0; row < segment.length; ++row) {
      if (segment.runs[row] == 0) continue;
      places_[count_] = {start.row + row, start.head};
      shares_[count_] = weightOf(row) / total;
      if (++count_ == kQueryAnchorsAtOnce) weighAnchors();
    }
  }

  Floats* queriesOf(int vector) const {
    return asVectors(space_.queries) + vector / kVectors * kVectors * transposedWidth(prompt_) + vector % kVectors;
  }

  Softmax* softmaxesOf(int vector) const {
    return reinterpret_cast<Softmax*>(space_.softmaxes) + static_cast<size_t>(vector) * tileCount_;
  }

  void weighAnchors() {
    const int vectors = divideUp(count_, kLanes);
    for (int index = count_; index < vectors * kLanes; ++index) places_[index] = places_[count_ - 1];
    int end = 0;
    for (int vector = 0; vector < vectors; ++vector) {
      transposePromptQueries(prompt_, places_ + vector * kLanes, queriesOf(vector), kVectors);
      Products::packColumns(queriesOf(vector), prompt_.width());
      for (int lane = 0; lane < kLanes; ++lane) {
        const int position = firstPosition_ + places_[vector * kLanes + lane].row;
        positions_[vector][lane] = position;
        end = larger(end, position + 1);
      }
      for (int tile = 0; tile < tileCount_; ++tile) softmaxesOf(vector)[tile] = {splat(kNoLogit), Floats{}};
    }
    for (int entry = 0; entry < end;) {
      const int keys = readKeys(entry, end);
      for (int vector = 0; keys > 0 && vector < vectors; vector += kVectors)
        withCount<kVectors>(vectors - vector, [&](auto count) { observe<count()>(vector, keys); });
    }
    for (int vector = 0; vector < vectors; ++vector) addWeights(vector);
    count_ = 0;
  }

  // The next anchors from `entry` on, which it advances.
  int readKeys(int& entry, int end) {
    int count = 0;
    for (; entry < end && count < kKeyAnchorsAtOnce; ++entry) {
      entries_[count] = entry;
      count += keyRuns_[entry] > 0;
    }
    for (int key = 0; key < count; ++key) keys_.prefetch(entries_[key]);
    for (int key = 0; key < count; ++key) {
      keys_.read(entries_[key], space_.keys + key * paddedWidth(prompt_));
      Products::packRow(space_.keys + key * paddedWidth(prompt_), prompt_.width());
      biases_[key] = tiles_.counted ? __builtin_log2f(keyRuns_[entries_[key]]) : 0;
    }
    return count;
  }

  template <int Vectors>
  __attribute__((noinline)) void observe(int firstVector, int keys) {
    Floats logits[kKeyAnchorsAtOnce][Vectors];
    const size_t stride = paddedWidth(prompt_);
    const Floats scale = splat(prompt_.scale * kLog2OfE);
    for (int first = 0; first < keys; first += Products::kRows) {
      const int count = smaller(Products::kRows, keys - first);
      Products::multiply(space_.keys + first * stride, stride, count, queriesOf(firstVector), prompt_.width(),
                         logits + first);
    }
    for (int key = 0; key < keys; ++key) {
      UNROLLED_FOR (vector, Vectors) logits[key][vector] = multiplyAdd(logits[key][vector], scale, splat(biases_[key]));
    }
    for (int key = keys - 1; key >= 0 && entries_[key] > firstPosition_; --key) {
      UNROLLED_FOR (vector, Vectors)
        logits[key][vector] =
            positions_[firstVector + vector] < entries_[key] ? splat(-kInfinity) : logits[key][vector];
    }
    for (int first = 0, end = 0; first < keys; first = end) {
      const int tile = entries_[first] / segment_;
      Floats largest[Vectors], sums[Vectors];
      UNROLLED_FOR (vector, Vectors) largest[vector] = softmaxesOf(firstVector + vector)[tile].largest;
      for (; end < keys && entries_[end] < (tile + 1) * segment_; ++end) {
        UNROLLED_FOR (vector, Vectors) largest[vector] = larger(logits[end][vector], largest[vector]);
      }
      UNROLLED_FOR (vector, Vectors) {
        const Softmax& earlier = softmaxesOf(firstVector + vector)[tile];
        sums[vector] = earlier.sum * powerOfTwo(earlier.largest - largest[vector]);
      }
      for (int key = first; key < end; ++key) {
        UNROLLED_FOR (vector, Vectors) sums[vector] += powerOfTwo(logits[key][vector] - largest[vector]);
      }
      UNROLLED_FOR (vector, Vectors) softmaxesOf(firstVector + vector)[tile] = {largest[vector], sums[vector]};
    }
  }

  // Rows are added in their order, wherever they lie among the lanes.
  void addWeights(int vector) {
    const std::span<Softmax> softmaxes(softmaxesOf(vector), tileCount_);
    Floats largest = splat(kNoLogit), total{};
    for (const Softmax& tile : softmaxes) largest = larger(tile.largest, largest);
    for (Softmax& tile : softmaxes) total += tile.sum *= powerOfTwo(tile.largest - largest);
    for (int lane = 0; lane < smaller(kLanes, count_ - vector * kLanes); ++lane) {
      const auto [row, head] = places_[vector * kLanes + lane];
      const float factor = total[lane] == 0 ? 0 : shares_[vector * kLanes + lane] / total[lane];
      float* target = tiles_.target.at(row / segment_, head);
      for (int tile = 0, own = (firstPosition_ + row) / segment_; tile <= own; ++tile)
        target[tile] += softmaxes[tile].sum[lane] * factor;
    }
  }

  const TileWeighing& tiles_;
  const Prompt& prompt_;
  const HeadGroup& group_;
  const TileSpace& space_;
  const int segment_;
  const int firstPosition_;
  const int tileCount_;
  const PromptKeys keys_;
  const float* const keyRuns_;

  int count_ = 0;
  QueryPlace places_[kQueryAnchorsAtOnce];
  // Of the average over its tile's rows.
  float shares_[kQueryAnchorsAtOnce];
  Ints positions_[kMostVectors];
  int entries_[kKeyAnchorsAtOnce];
  float biases_[kKeyAnchorsAtOnce];
};

template <class Products>
void weighTilesWith(const TileWeighing& tiles, const HeadGroup& group, int firstTile, int endTile,
                    const TileSpace& space) {
  TileWeights<Products>(tiles, group, space).run(firstTile, endTile);
}

}  // namespace headshard::cpu::HEADSHARD_FORM
