#include "cuda/choosing.h"
#include "cuda/selection.cuh"

namespace headshard::cuda {
namespace {

__global__ void boundColumns(View source, View least, View most) {
  const int head = blockIdx.x, column = blockIdx.y * threadCount() + threadIndex();
  if (column >= source.width) return;
  float low = source.at(0, head)[column], high = low;
  for (int row = 1; row < source.rows; ++row) {
    const float value = source.at(row, head)[column];
    low = value < low ? value : low;
    high = value > high ? value : high;
  }
  least.at(0, head)[column] = low;
  most.at(0, head)[column] = high;
}

// A block for each job.
__global__ void writeLargest(LargestChoice choice, Faults faults) {
  const LargestJob job = choice.jobs[blockIdx.x];
  if (!require(job.fits(choice.scores), faults, Fault::JobOutsideScores)) return;
  if (!require(job.fits(choice.words), faults, Fault::JobOutsideBuffer) || job.count == 0) return;
  const float* scores = choice.scores.at(0, job.head) + job.start;
  const auto rankAt = [&](int item) {
    const uint64_t rank = rankOf(scores[item], job.laterWinsTies ? ~item : item);
    return scores[item] == scores[item] ? rank : rank & UINT32_MAX;
  };
  const uint64_t bound = findBound(job.end - job.start, job.count, rankAt);
  int32_t* words = choice.words.data;
  PickedItems(job.end - job.start, [&](int item) { return rankAt(item) >= bound; }).forEach([&](int item, int place) {
    words[job.indicesOffset + place] = job.start + item;
    if (job.sourceOffset != -1) words[job.targetOffset + place] = words[job.sourceOffset + job.start + item];
  });
}

// A block for each unit of each row, and a thread for each page.
__global__ void poolPages(WeightPooling pooling, Faults faults) {
  const View &weights = pooling.weights, &target = pooling.target;
  const int row = blockIdx.x / target.heads, unit = blockIdx.x % target.heads;
  for (int column = threadIndex(); column < target.width; column += threadCount()) target.at(row, unit)[column] = 0;
  __syncthreads();
  const PlacesRecord places = pooling.places ? pooling.places[unit] : PlacesRecord{0, pooling.pages()};
  if (pooling.places && !require(pooling.words.holds(places.offset, places.count), faults, Fault::PlacesOutside))
    return;
  for (int page = threadIndex(); page < min(places.count, pooling.pages()); page += threadCount()) {
    const int column = pooling.places ? pooling.words.data[places.offset + page] : page;
    if (!require(column >= 0 && column < target.width, faults, Fault::NoSuchColumn)) return;
    const int first = page * pooling.pageEntries, count = min(pooling.pageEntries, weights.width - first);
    float largest = -INFINITY;
    for (int head = unit * pooling.group(); head < (unit + 1) * pooling.group(); ++head) {
      for (int entry = first; entry < first + count; ++entry) largest = fmaxf(largest, weights.at(row, head)[entry]);
    }
    target.at(row, unit)[column] = largest;
  }
}

// A thread for each page of each unit of each row.
__global__ void writeBlockScores(const __grid_constant__ BlockScoring scoring) {
  const View& target = scoring.target;
  const int row = blockIdx.x / target.heads, unit = blockIdx.x % target.heads;
  const int page = blockIdx.y * threadCount() + threadIndex();
  if (page < target.width) target.at(row, unit)[page] = scoring.scoreOf(row, unit, page / scoring.pagesPerBlock);
}

// A thread's place in a forecast, with rows counted from the oldest.
struct ForecastPlace {
  __device__ explicit ForecastPlace(const View& history)
      : rows(history.rows),
        width(history.width),
        unit(blockIdx.x / rows),
        row(blockIdx.x % rows),
        column(blockIdx.y * threadCount() + threadIndex()) {}

  // Whether it lies within `margin` of a stale output.
  __device__ bool isNeeded(const Forecast& forecast, int margin) const {
    const bool staleRow = row < Forecast::kStaleFirstRows + margin || row >= rows - Forecast::kStaleLastRows - margin;
    return column < width && (staleRow || column >= forecast.staleFrom - margin);
  }

  __device__ size_t hiddenIndex(int channel, int atRow, int atColumn) const {
    return (static_cast<size_t>(channel) * gridDim.x + unit * rows + atRow) * width + atColumn;
  }

  // One channel, after the ReLU.
  template <class InputAt>
  __device__ float convolve(const Convolution& layer, int output, InputAt inputAt) const {
    float sum = layer.biases[output];
    const float* weight = layer.weights + output * layer.inputs * Convolution::kTaps;
    for (int input = 0; input < layer.inputs; ++input) {
      for (int tap = 0; tap < Convolution::kTaps; ++tap, ++weight) {
        const int nearRow = row + tap / 3 - 1, nearColumn = column + tap % 3 - 1;
        if (nearRow >= 0 && nearRow < rows && nearColumn >= 0 && nearColumn < width)
          sum = fmaf(*weight, inputAt(input, nearRow, nearColumn), sum);
      }
    }
    return sum < 0 ? 0 : sum;
  }

  int rows;
  int width;
  int unit;
  int row;
  int column;
};

__global__ void writeHidden(const __grid_constant__ Forecast forecast, float* hidden) {
  const ForecastPlace place(forecast.history);
  if (!place.isNeeded(forecast, 1)) return;
  const auto inputAt = [&](int, int row, int column) {
    return forecast.inputScale * forecast.history.at(forecast.ringRow(row), place.unit)[column];
  };
  for (int channel = 0; channel < forecast.first.outputs; ++channel)
    hidden[place.hiddenIndex(channel, place.row, place.column)] = place.convolve(forecast.first, channel, inputAt);
}

__global__ void writeForecast(const __grid_constant__ Forecast forecast, const float* hidden) {
  const ForecastPlace place(forecast.history);
  if (!place.isNeeded(forecast, 0)) return;
  const auto inputAt = [&](int channel, int row, int column) {
    return hidden[place.hiddenIndex(channel, row, column)];
  };
  float total = 0;
  for (int channel = 0; channel < forecast.second.outputs; ++channel)
    total = fmaf(forecast.readout[channel], place.convolve(forecast.second, channel, inputAt), total);
  forecast.outputs.at(forecast.ringRow(place.row), place.unit)[place.column] = total;
}

}  // namespace

void boundRows(Context& context, const View& source, const View& least, const View& most) {
  const int threads = threadsFor(source.width, 1, kMostThreads);
  launch(context, boundColumns, {source.heads, divideUp<int64_t>(source.width, threads)}, {threads}, source, least,
         most);
}

void chooseLargest(Context& context, const LargestChoice& choice) {
  launch(context, writeLargest, {choice.jobCount}, selectingBlock(choice.scores.width), choice,
         context.faults("chooseLargest"));
}

void poolWeights(Context& context, const WeightPooling& pooling) {
  launch(context, poolPages, {int64_t{pooling.target.rows} * pooling.target.heads},
         {threadsFor(pooling.pages(), 1, kMostThreads)}, pooling, context.faults("poolWeights"));
}

void scoreBlocks(Context& context, const BlockScoring& scoring) {
  const View& target = scoring.target;
  const int threads = threadsFor(target.width, 1, kMostThreads);
  const Grid grid{int64_t{target.rows} * target.heads, divideUp<int64_t>(target.width, threads)};
  launch(context, writeBlockScores, grid, {threads}, scoring);
}

void forecast(Context& context, const Forecast& forecast) {
  const View& history = forecast.history;
  const int threads = threadsFor(history.width, 1, kMostThreads);
  const Grid grid{int64_t{history.heads} * history.rows, divideUp<int64_t>(history.width, threads)};
  float* hidden = context.leaseScratch().take<float>(grid.x * history.width * forecast.first.outputs);
  launch(context, writeHidden, grid, {threads}, forecast, hidden);
  launch(context, writeForecast, grid, {threads}, forecast, hidden);
}

}  // namespace headshard::cuda
