#include "cuda/kernel.cuh"
#include "cuda/rowwise.h"

namespace headshard::cuda {
namespace {

constexpr int kValuesPerThread = 4;

// All of a thread's values are read before any is written, so that their loads overlap.
template <class ValueAt>
__global__ void fillValues(View target, ValueAt valueAt) {
  const int row = blockIdx.x, count = target.heads * target.width;
  const int first = blockIdx.y * threadCount() * kValuesPerThread + threadIndex();
  float values[kValuesPerThread] = {};
#pragma unroll
  for (int own = 0; own < kValuesPerThread; ++own) {
    const int index = first + own * threadCount();
    if (index < count) values[own] = valueAt(row, index / target.width, index % target.width);
  }
#pragma unroll
  for (int own = 0; own < kValuesPerThread; ++own) {
    const int index = first + own * threadCount();
    if (index < count) target.at(row, index / target.width)[index % target.width] = values[own];
  }
}

// Sets each value of `target` to valueAt(row, head, column).
template <class ValueAt>
void fill(Context& context, const View& target, const ValueAt& valueAt) {
  const int64_t count = int64_t{target.heads} * target.width;
  const int threads = threadsFor(count, kValuesPerThread, kMostThreads);
  launch(context, fillValues<ValueAt>, {target.rows, divideUp<int64_t>(count, threads * kValuesPerThread)}, {threads},
         target, valueAt);
}

__global__ void normHeads(View source, View gain, float epsilon, View target) {
  const int row = blockIdx.x / target.heads, head = blockIdx.x % target.heads;
  const float* values = source.at(row, head);
  float squares = 0;
#pragma unroll 4
  for (int column = threadIndex(); column < target.width; column += threadCount()) {
    squares = fmaf(values[column], values[column], squares);
  }
  const float inverse = 1 / sqrtf(reduceBlock(squares, Sum{}) / target.width + epsilon);
  for (int column = threadIndex(); column < target.width; column += threadCount()) {
    target.at(row, head)[column] = values[column] * inverse * gain.at(row, head)[column];
  }
}

__global__ void centreAndNormHeads(View source, View gain, View bias, float epsilon, View target) {
  const int row = blockIdx.x / target.heads, head = blockIdx.x % target.heads;
  const float* values = source.at(row, head);
  float sum = 0, squares = 0;
  for (int column = threadIndex(); column < target.width; column += threadCount()) sum += values[column];
  const float mean = reduceBlock(sum, Sum{}) / target.width;
  for (int column = threadIndex(); column < target.width; column += threadCount())
    squares = fmaf(values[column] - mean, values[column] - mean, squares);
  const float inverse = 1 / sqrtf(reduceBlock(squares, Sum{}) / target.width + epsilon);
  for (int column = threadIndex(); column < target.width; column += threadCount()) {
    target.at(row, head)[column] =
        fmaf((values[column] - mean) * inverse, gain.at(row, head)[column], bias.at(row, head)[column]);
  }
}

__device__ float activated(Activation activation, float x) {
  // GELU in its tanh form, since (1 + tanh y) / 2 is the sigmoid of 2y.
  const float argument = activation == Activation::Gelu ? x * (1.5957691216f + 0.0713548163f * x * x) : x;
  return (activation == Activation::Sigmoid ? 1 : x) / (1 + expf(-argument));
}

__global__ void rotatePairs(View table, bool interleaved, View target) {
  const int row = blockIdx.x, pairs = target.width / 2, index = blockIdx.y * threadCount() + threadIndex();
  const int head = index / pairs, pair = index % pairs;
  if (head >= target.heads) return;
  const float* waves = table.at(row, head / (target.heads / table.heads));
  float* first = target.at(row, head) + (interleaved ? 2 * pair : pair);
  float* second = first + (interleaved ? 1 : pairs);
  const float cosine = waves[pair], sine = waves[pairs + pair], x = *first, y = *second;
  *first = x * cosine - y * sine;
  *second = y * cosine + x * sine;
}

}  // namespace

void copy(Context& context, const View& source, const View& target) {
  fill(context, target, [source] __device__(int row, int head, int column) { return source.at(row, head)[column]; });
}

void gatherRows(Context& context, const View& source, const int32_t* rows, const View& target) {
  const Faults faults = context.faults("gatherRows");
  fill(context, target, [source, rows, faults] __device__(int row, int, int column) {
    const int index = rows[row];
    return require(index >= 0 && index < source.rows, faults, Fault::NoSuchRow) ? source.at(index)[column] : 0.0f;
  });
}

void add(Context& context, const View& source, const View& target) {
  fill(context, target, [source, target] __device__(int row, int head, int column) {
    return target.at(row, head)[column] + source.at(row, head)[column];
  });
}

void multiply(Context& context, const View& source, const View& target) {
  fill(context, target, [source, target] __device__(int row, int head, int column) {
    return target.at(row, head)[column] * source.at(row, head)[source.width == 1 ? 0 : column];
  });
}

void rmsNorm(Context& context, const View& source, const View& gain, float epsilon, const View& target) {
  launch(context, normHeads, {int64_t{target.rows} * target.heads},
         {threadsFor(target.width, kValuesPerThread, 1024), kReductionBytes}, source, gain, epsilon, target);
}

void layerNorm(Context& context, const View& source, const View& gain, const View& bias, float epsilon,
               const View& target) {
  launch(context, centreAndNormHeads, {int64_t{target.rows} * target.heads},
         {threadsFor(target.width, kValuesPerThread, 1024), kReductionBytes}, source, gain, bias, epsilon, target);
}

void rotaryTable(Context& context, const int32_t* positions, const View& frequencies, float amplitude,
                 const View& table) {
  fill(context, table, [positions, frequencies, amplitude] __device__(int row, int head, int column) {
    // A float product, as in training: at long positions its rounding is part of the model.
    const float angle = static_cast<float>(positions[row]) * frequencies.at(0, head)[column % frequencies.width];
    float sine, cosine;
    sincosf(angle, &sine, &cosine);
    return amplitude * (column < frequencies.width ? cosine : sine);
  });
}

void rotate(Context& context, const View& table, bool interleaved, const View& target) {
  const int64_t pairs = int64_t{target.heads} * target.width / 2;
  const int threads = threadsFor(pairs, 1, kMostThreads);
  launch(context, rotatePairs, {target.rows, divideUp<int64_t>(pairs, threads)}, {threads}, table, interleaved, target);
}

void activate(Context& context, Activation activation, const View& target) {
  fill(context, target, [activation, target] __device__(int row, int head, int column) {
    return activated(activation, target.at(row, head)[column]);
  });
}

void gate(Context& context, Activation activation, const View& gates, const View& target) {
  fill(context, target, [activation, gates, target] __device__(int row, int head, int column) {
    return activated(activation, gates.at(row, head)[column]) * target.at(row, head)[column];
  });
}

void sumChoices(Context& context, const View& values, const Choice* choices, const View& target) {
  fill(context, target, [values, choices] __device__(int row, int, int column) {
    const Choice* own = choices + static_cast<size_t>(row) * values.heads;
    float sum = 0;
    for (int head = 0; head < values.heads; ++head) sum = fmaf(values.at(row, head)[column], own[head].weight, sum);
    return sum;
  });
}

}  // namespace headshard::cuda
