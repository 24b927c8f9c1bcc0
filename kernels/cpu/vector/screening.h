// Screens blocks with products of low-bit integers. Lanes run along the rows, so keys need no rearranging. `Dots` gives
// the products of its kKeys keys with some vectors of rows, whose codes have its kZero added.
#pragma once

#include "cpu/vector/prompt_reader.h"

namespace headshard::cpu::HEADSHARD_FORM {

INLINE Floats magnitudes(Floats values) { return Floats(Words(values) & 0x7fffffff); }

// Ties go to even. A scale of zero gives zeros.
INLINE Ints roundToLevels(Floats centred, Floats scales) {
  const Floats shifted = centred / larger(scales, splat(kSmallestScale)) + kRoundingShift;
  return Ints(Words(shifted) - Words(splat(kRoundingShift)));
}

// One unit of ScreenedQueries, as [column][vector] and [vector].
struct UnitRows {
  UnitRows(const Screening& screening, const ScreenedQueries& queries, int unit)
      : block(unit % screening.target.rows),
        head(queries.group.firstHead + unit / screening.target.rows),
        firstRow(block * screening.rowBlock),
        rows(smaller(screening.rowBlock, screening.prompt.rows() - firstRow)),
        stride(queries.paddedRows / kLanes),
        values(asVectors(queries.values) + unit * transposedWidth(screening.prompt) * stride),
        codes(reinterpret_cast<Words*>(queries.codes) + unit * paddedWidth(screening.prompt) / 4 * stride),
        scales(asVectors(queries.scales) + unit * stride),
        cutoffs(asVectors(queries.cutoffs) + unit * stride) {}

  int block, head, firstRow, rows;
  size_t stride;
  Floats* values;
  Words* codes;
  Floats *scales, *cutoffs;
};

// A short vector repeats its last row.
inline void quantizeUnit(const Screening& screening, const ScreenedQueries& queries, int index, int zero) {
  const Prompt& prompt = screening.prompt;
  const UnitRows unit(screening, queries, index);
  const auto meanOf = [&](int column) -> float& { return queries.means[column * queries.paddedUnits + index]; };
  for (int part = 0, start = 0; part < prompt.keyPartCount; start += prompt.keyParts[part++].queries.width) {
    const View& source = prompt.keyParts[part].queries;
    forEachVector(source.width, [&](int column, auto lanes) {
      Floats sum{};
      for (int row = 0; row < unit.rows; ++row)
        sum += loadFloats(source.at(unit.firstRow + row, unit.head) + column, lanes);
      sum /= static_cast<float>(unit.rows);
      for (int lane = 0; lane < lanes; ++lane) meanOf(start + column + lane) = sum[lane];
    });
  }
  const int width = prompt.width(), words = paddedWidth(prompt) / 4;
  for (int vector = 0; vector * kLanes < unit.rows; ++vector) {
    QueryPlace places[kLanes];
    for (int lane = 0; lane < kLanes; ++lane) {
      places[lane] = {unit.firstRow + smaller(vector * kLanes + lane, unit.rows - 1), unit.head};
      unit.cutoffs[vector][lane] = *screening.cutoffs.at(places[lane].row, unit.head);
    }
    transposePromptQueries(prompt, places, unit.values + vector, unit.stride);
    const auto centred = [&](int column) { return unit.values[column * unit.stride + vector] - meanOf(column); };
    Floats largest{};
    for (int column = 0; column < width; ++column) largest = larger(largest, magnitudes(centred(column)));
    const Floats scales = largest / static_cast<float>(screening.levels());
    unit.scales[vector] = scales * prompt.scale;
    for (int word = 0; word < words; ++word) {
      Words four{};
      for (int column = 4 * word; column < smaller(4 * word + 4, width); ++column)
        four |= (Words(roundToLevels(centred(column), scales) + zero) & 0xff) << (column % 4 * 8);
      unit.codes[word * unit.stride + vector] = four;
    }
  }
}

template <class Dots>
class KeyScreen {
  static_assert(kScreenedBlocks == kBand && kMaxScreenStep % Dots::kKeys == 0);

 public:
  KeyScreen(const Screening& screening, const ScreenedQueries& queries, const ScreenSpace& space)
      : screening_(screening),
        queries_(queries),
        space_(space),
        keys_(queries.group, space.widened),
        width_(screening.prompt.width()),
        stride_(paddedWidth(screening.prompt)),
        paddedKeys_(roundUp(screening.keyBlock, Dots::kKeys)) {}

  void run(int firstBlock, int blocks) {
    for (int block = 0; block < blocks; ++block) quantizeBlock((firstBlock + block) * screening_.keyBlock, block);
    for (int first = 0; first < queries_.units; first += kKeyTile) {
      const int units = smaller(kKeyTile, queries_.units - first);
      withCount<kVectors>(divideUp(units, kLanes), [&](auto vectors) { findKeyTerms<vectors()>(first, blocks); });
      for (int unit = first; unit < first + units; ++unit) screenUnit(unit, firstBlock, blocks);
    }
  }

 private:
  // The padding repeats the last key.
  void quantizeBlock(int firstEntry, int block) {
    const int keyBlock = screening_.keyBlock, vectors = divideUp(width_, kLanes);
    const size_t first = static_cast<size_t>(block) * paddedKeys_;
    Floats* mean = asVectors(space_.means + block * stride_);
    for (int vector = 0; vector < vectors; ++vector) mean[vector] = Floats{};
    for (int key = 0; key < paddedKeys_; ++key) {
      Floats* values = asVectors(space_.centred + (first + key) * stride_);
      values[vectors - 1] = Floats{};
      keys_.read(firstEntry + smaller(key, keyBlock - 1), space_.centred + (first + key) * stride_);
      for (int vector = 0; key < keyBlock && vector < vectors; ++vector) mean[vector] += values[vector];
    }
    for (int vector = 0; vector < vectors; ++vector) mean[vector] /= static_cast<float>(keyBlock);
    for (int key = 0; key < paddedKeys_; ++key) {
      keys_.prefetch(smaller(firstEntry + keyBlock + key, queries_.group.length - 1));
      Floats* values = asVectors(space_.centred + (first + key) * stride_);
      Floats largest{};
      for (int vector = 0; vector < vectors; ++vector)
        largest = larger(largest, magnitudes(values[vector] -= mean[vector]));
      space_.scales[first + key] = largestLane(largest) / screening_.levels();
    }
    for (size_t key = first; key < first + paddedKeys_; ++key) {
      const Floats* values = asVectors(space_.centred + key * stride_);
      Ints sum{};
      for (int vector = 0; vector < static_cast<int>(stride_ / kLanes); ++vector) {
        const Ints codes = vector < vectors ? roundToLevels(values[vector], splat(space_.scales[key])) : Ints{};
        storeBytes(space_.codes + key * stride_ + vector * kLanes, codes);
        sum += Ints(Words(codes) << 24) >> 24;
      }
      if constexpr (Dots::kZero != 0) space_.offsets[key] = static_cast<int>(sumLanes(toFloats(sum))) * Dots::kZero;
    }
  }

  template <int Vectors>
  __attribute__((noinline)) void findKeyTerms(int firstUnit, int blocks) {
    const int keys = blocks * paddedKeys_;
    const float scale = screening_.prompt.scale;
    for (int first = 0; first < keys; first += kBand) {
      Floats sums[kBand][Vectors];
      multiplyBand(space_.centred + first * stride_, stride_, keys - first, asVectors(queries_.means + firstUnit),
                   queries_.paddedUnits / kLanes, width_, sums);
      UNROLLED_FOR (key, kBand) {
        UNROLLED_FOR (vector, Vectors)
          asVectors(space_.keyTerms)[(first + key) * kVectors + vector] = sums[key][vector] * scale;
      }
    }
  }

  void screenUnit(int index, int firstBlock, int tileBlocks) {
    const UnitRows unit(screening_, queries_, index);
    const int position = queries_.group.length - screening_.prompt.rows() + unit.firstRow;
    const int blocks = smaller(tileBlocks, screening_.endKeyBlock(position) - firstBlock);
    const int vectors = divideUp(unit.rows, kLanes);
    const float enough = *screening_.enough.at(0, unit.head);
    float* margins = screening_.target.at(unit.block, unit.head) + firstBlock;
    for (int vector = 0; blocks > 0 && vector < vectors; vector += kVectors) {
      withCount<kVectors>(vectors - vector, [&](auto count) {
        Floats rowTerms[kBand][count()];
        findRowTerms(unit, vector, blocks, rowTerms);
        for (int block = 0; block < blocks; ++block) {
          if (vector > 0 && margins[block] >= enough) continue;
          const float margin =
              screenBlock(unit, vector, block, space_.keyTerms + index % kKeyTile, rowTerms[block], enough);
          margins[block] = larger(margin, margins[block]);
        }
      });
    }
  }

  // Each row's product with each block's mean, less its cutoff.
  template <int Vectors>
  __attribute__((noinline)) void findRowTerms(const UnitRows& unit, int firstVector, int blocks,
                                              Floats (&terms)[kBand][Vectors]) const {
    Floats sums[kBand][Vectors];
    multiplyBand(space_.means, stride_, blocks, unit.values + firstVector, unit.stride, width_, sums);
    UNROLLED_FOR (block, kBand) {
      UNROLLED_FOR (vector, Vectors)
        terms[block][vector] = sums[block][vector] * screening_.prompt.scale - unit.cutoffs[firstVector + vector];
    }
  }

  template <int Vectors>
  __attribute__((noinline)) float screenBlock(const UnitRows& unit, int firstVector, int block, const float* keyTerms,
                                              const Floats (&rowTerms)[Vectors], float enough) const {
    float margin = -kInfinity;
    for (size_t first = block * paddedKeys_, end = first + paddedKeys_; first < end; first += Dots::kKeys) {
      Ints products[Dots::kKeys][Vectors];
      Dots::multiply(space_.codes + first * stride_, stride_, width_, unit.codes + firstVector, unit.stride, products);
      Floats best[Vectors];
      UNROLLED_FOR (vector, Vectors) best[vector] = splat(-kInfinity);
      UNROLLED_FOR (key, Dots::kKeys) {
        const Floats scale = splat(space_.scales[first + key]), term = splat(keyTerms[(first + key) * kKeyTile]);
        const int offset = Dots::kZero == 0 ? 0 : space_.offsets[first + key];
        UNROLLED_FOR (vector, Vectors) {
          const Floats scaled = toFloats(products[key][vector] - offset) * scale;
          best[vector] = larger(multiplyAdd(scaled, unit.scales[firstVector + vector], term), best[vector]);
        }
      }
      Floats margins = splat(margin);
      UNROLLED_FOR (vector, Vectors) margins = larger(best[vector] + rowTerms[vector], margins);
      margin = largestLane(margins);
      if (margin >= enough) break;
    }
    return margin;
  }

  const Screening& screening_;
  const ScreenedQueries& queries_;
  const ScreenSpace space_;
  const PromptKeys keys_;
  const int width_;
  const size_t stride_;
  const int paddedKeys_;
};

}  // namespace headshard::cpu::HEADSHARD_FORM
