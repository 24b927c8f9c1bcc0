// Pooled attention rows, and the network that forecasts the next from them. Lanes run along the columns.
#include "cpu/vector/kernels.h"

namespace headshard::cpu::HEADSHARD_FORM {
namespace {

// The sums of this many channels and vectors of columns fill the registers.
constexpr int kChannels = 4;
constexpr int kForecastVectors = 3;
constexpr int kStride = kForecastStride;

// The rows of a layer's input, as [row][channel][column] with one more column on each side than the output has.
struct Planes {
  float* values;
  int firstRow;
  int endRow;
  int channels;

  INLINE float* at(int row, int channel = 0) const {
    return values + ((row - firstRow) * channels + channel) * kStride;
  }
};

// Some channels of one output row, after the ReLU. Rows that the input lacks are padding. A short run of channels
// repeats its last.
template <int Vectors>
INLINE void convolve(const Convolution& layer, const Planes& input, int row, int firstChannel, int column,
                     Floats (&sums)[kChannels][Vectors]) {
  const float* weights[kChannels];
  UNROLLED_FOR (channel, kChannels) {
    const int output = smaller(firstChannel + channel, layer.outputs - 1);
    weights[channel] = layer.weights + output * layer.inputs * Convolution::kTaps;
    UNROLLED_FOR (vector, Vectors) sums[channel][vector] = splat(layer.biases[output]);
  }
  for (int near = larger(row - 1, input.firstRow); near < smaller(row + 2, input.endRow); ++near) {
    const float* source = input.at(near) + column;
    for (int tap = 3 * (near - row + 1); tap < layer.inputs * Convolution::kTaps;
         tap += Convolution::kTaps, source += kStride) {
      UNROLLED_FOR (shift, 3) {
        Floats values[Vectors];
        UNROLLED_FOR (vector, Vectors) values[vector] = load(source + shift + vector * kLanes);
        UNROLLED_FOR (channel, kChannels) {
          const Floats weight = splat(weights[channel][tap + shift]);
          UNROLLED_FOR (vector, Vectors)
            sums[channel][vector] = multiplyAdd(weight, values[vector], sums[channel][vector]);
        }
      }
    }
  }
  UNROLLED_FOR (channel, kChannels) {
    UNROLLED_FOR (vector, Vectors) sums[channel][vector] = larger(Floats{}, sums[channel][vector]);
  }
}

template <int Vectors>
void writeHidden(const Convolution& layer, const Planes& input, int row, int column, const Planes& hidden) {
  for (int first = 0; first < layer.outputs; first += kChannels) {
    Floats sums[kChannels][Vectors];
    convolve(layer, input, row, first, column, sums);
    UNROLLED_FOR (channel, kChannels) {
      float* target = hidden.at(row, smaller(first + channel, layer.outputs - 1)) + column;
      UNROLLED_FOR (vector, Vectors) store(target + vector * kLanes, sums[channel][vector]);
    }
  }
}

template <int Vectors>
void writeOutputs(const Forecast& forecast, const Planes& hidden, int row, int column, int count, float* outputs) {
  Floats totals[Vectors] = {};
  for (int first = 0; first < forecast.second.outputs; first += kChannels) {
    Floats sums[kChannels][Vectors];
    convolve(forecast.second, hidden, row, first, column, sums);
    UNROLLED_FOR (channel, kChannels) {
      const Floats weight = splat(first + channel < forecast.second.outputs ? forecast.readout[first + channel] : 0);
      UNROLLED_FOR (vector, Vectors) totals[vector] = multiplyAdd(weight, sums[channel][vector], totals[vector]);
    }
  }
  UNROLLED_FOR (vector, Vectors)
    storeFloats(outputs + column + vector * kLanes, totals[vector], count - column - vector * kLanes);
}

// Calls visit(column, vectors) over `count` columns.
template <class Visit>
INLINE void forEachRun(int count, const Visit& visit) {
  for (int column = 0; column < count; column += kForecastVectors * kLanes)
    withCount<kForecastVectors>(divideUp(count - column, kLanes), [&](auto vectors) { visit(column, vectors); });
}

}  // namespace

void forecast(const Forecast& forecast, const ForecastTile& tile, std::byte* scratch) {
  const View& history = forecast.history;
  const int start = tile.columns.start, count = tile.columns.count;
  const auto planesAround = [&](float* values, int margin, int channels) {
    return Planes{values, larger(tile.firstRow - margin, 0), smaller(tile.endRow + margin, history.rows), channels};
  };
  const Planes input = planesAround(reinterpret_cast<float*>(scratch), 2, 1);
  const Planes hidden = planesAround(input.at(input.endRow), 1, forecast.first.outputs);

  const int begin = larger(start - 2, 0), end = smaller(start + count + 2, history.width);
  for (int row = input.firstRow; row < input.endRow; ++row) {
    const float* source = history.at(forecast.ringRow(row), tile.unit) + begin;
    float* target = input.at(row) + begin - (start - 2);
    store(input.at(row), Floats{});
    for (int column = 0; column < end - begin; column += kLanes)
      store(target + column, loadFloats(source + column, end - begin - column) * forecast.inputScale);
    store(target + end - begin, Floats{});
  }
  for (int row = hidden.firstRow; row < hidden.endRow; ++row) {
    forEachRun(count + 2,
               [&](int column, auto vectors) { writeHidden<vectors()>(forecast.first, input, row, column, hidden); });
    for (int channel = 0; channel < hidden.channels; ++channel) {
      if (start == 0) hidden.at(row, channel)[0] = 0;
      if (start + count == history.width) hidden.at(row, channel)[count + 1] = 0;
    }
  }
  for (int row = tile.firstRow; row < tile.endRow; ++row) {
    float* outputs = forecast.outputs.at(forecast.ringRow(row), tile.unit) + start;
    forEachRun(count, [&](int column, auto vectors) {
      writeOutputs<vectors()>(forecast, hidden, row, column, count, outputs);
    });
  }
}

void poolPages(const View& weights, int pageEntries, float* target) {
  for (int entry = 0; entry < weights.width;) {
    Floats largest = splat(-kInfinity);
    for (const int end = entry + smaller(pageEntries, weights.width - entry); entry < end;) {
      const int lanes = smaller(kLanes, end - entry);
      Floats found = largest;
      for (int head = 0; head < weights.heads; ++head)
        found = larger(loadFloats(weights.at(0, head) + entry, lanes), found);
      largest = laneIndices() < lanes ? found : largest;
      entry += lanes;
    }
    *target++ = largestLane(largest);
  }
}

}  // namespace headshard::cpu::HEADSHARD_FORM
