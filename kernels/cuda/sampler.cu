// A block of threads for each row. Nothing is sorted: thresholds are found a few bits at a time. Weights are added as
// whole numbers, so that no sum depends on the order in which threads arrive.
#include <bit>
#include <cfloat>

#include "cuda/kernel.cuh"
#include "cuda/sampler.h"

namespace headshard::cuda {
namespace {

constexpr int kMostSamplerThreads = 512;
constexpr int kDigitBits = 10;
constexpr int kBins = 1 << kDigitBits;
// A float from 0 to 1 has this many bits, which are in the order of its value.
constexpr int kWeightBits = 30;
// With the largest weight at 1, the masses of this many tokens still fit 63 bits.
constexpr int kLargestVocabulary = 1 << 22;
constexpr float kUnitMass = 0x1p40f;

struct Row {
  const float* values;
  int count;
};

__device__ uint64_t massOf(float weight) { return __float2ull_ru(weight * kUnitMass); }

// The highest rank below `ceiling`. If any value is not finite, it is UINT64_MAX.
__device__ uint64_t highestBelow(uint64_t ceiling, Row row) {
  uint64_t highest = 0;
#pragma unroll 8
  for (int token = threadIndex(); token < row.count; token += threadCount()) {
    const float value = row.values[token];
    const uint64_t rank = rankOf(value, token);
    highest = Largest{}(highest, fabsf(value) <= FLT_MAX ? (rank < ceiling ? rank : 0) : UINT64_MAX);
  }
  return reduceBlock(highest, Largest{});
}

// The first of the largest, or -1 if any value is not finite.
__device__ int argmax(Row row) {
  const uint64_t rank = highestBelow(UINT64_MAX, row);
  return rank == UINT64_MAX ? -1 : indexOfRank(rank);
}

struct Crossing {
  // Negative when all the masses together fall short.
  int index;
  // How much of the goal is left for that index.
  uint64_t remainder;
};

// Finds where the running sum of massAt(index) first reaches goalOf(total), which is at least 1. Each round gives
// every warp a part of the range, and goes on with the part where that happens.
template <class MassAt, class GoalOf>
__device__ Crossing findCrossing(int count, MassAt massAt, GoalOf goalOf) {
  int begin = 0, end = count;
  uint64_t goal = 0;
  do {
    const int part = roundUp(divideUp(end - begin, warpCount()), kLanes), first = begin + warpIndex() * part;
    uint64_t own = 0;
#pragma unroll 4
    for (int index = first + laneIndex(); index < min(first + part, end); index += kLanes) own += massAt(index);
    const uint64_t* masses = reduceEachWarp(own, Sum{});
    if (goal == 0) {
      uint64_t total = 0;
      for (int warp = 0; warp < warpCount(); ++warp) total += masses[warp];
      goal = goalOf(total);
      if (goal > total) return {-1, 0};
    }
    for (int warp = 0; masses[warp] < goal; begin += part) goal -= masses[warp++];
    end = min(begin + part, end);
  } while (end - begin > kLanes);
  for (; massAt(begin) < goal; ++begin) goal -= massAt(begin);
  return {begin, goal};
}

// Shared memory adds 32 bits at once and 64 only by retrying, so the carry is passed on by hand.
__device__ void addToBin(uint2& bin, uint64_t mass) {
  const uint32_t low = mass;
  const uint32_t high = (mass >> 32) + (atomicAdd(&bin.x, low) + low < low);
  if (high) atomicAdd(&bin.y, high);
}

// Going down from the largest weight, the one at which the sum of measure(weight) reaches goalOf(total). Only weights
// from `floor` up count, and `floor` is the answer if they fall short.
template <class Measure, class GoalOf>
__device__ float raiseFloor(Row weights, float floor, Measure measure, GoalOf goalOf) {
  uint2* bins = sharedArray<uint2>(kReductionBytes);
  const auto massFromTop = [bins](int index) {
    const uint2 bin = bins[kBins - 1 - index];
    return uint64_t{bin.y} << 32 | bin.x;
  };
  uint32_t prefix = 0;
  uint64_t remainder = 0;
  for (int shift = kWeightBits - kDigitBits; shift >= 0; shift -= kDigitBits) {
    __syncthreads();
    for (int bin = threadIndex(); bin < kBins; bin += threadCount()) bins[bin] = {0, 0};
    __syncthreads();
#pragma unroll 4
    for (int token = threadIndex(); token < weights.count; token += threadCount()) {
      const float weight = weights.values[token];
      const uint32_t digits = __float_as_uint(weight) >> shift;
      if (weight >= floor && digits >> kDigitBits == prefix) addToBin(bins[digits % kBins], measure(weight));
    }
    __syncthreads();
    const Crossing crossing =
        findCrossing(kBins, massFromTop, [&](uint64_t total) { return remainder ? remainder : goalOf(total); });
    if (crossing.index < 0) return floor;
    prefix = prefix << kDigitBits | (kBins - 1 - crossing.index);
    remainder = crossing.remainder;
  }
  return __uint_as_float(prefix);
}

// Min-p, then top-k, then top-p, keeping ties. Then the tokens that are left are walked in order.
__device__ int draw(Row weights, const SamplingRow& row) {
  float floor = row.minP;
  if (row.topK > 0 && row.topK < weights.count) {
    floor = raiseFloor(weights, floor, [](float) { return uint64_t{1}; }, [&](uint64_t) { return uint64_t(row.topK); });
  }
  if (row.topP < 1) {
    const auto nucleus = [&](uint64_t total) {
      return Largest{}(uint64_t{1}, uint64_t(ceil(double{row.topP} * total)));
    };
    floor = raiseFloor(weights, floor, [](float weight) { return massOf(weight); }, nucleus);
  }
  const auto keptMass = [&](int token) { return weights.values[token] >= floor ? massOf(weights.values[token]) : 0; };
  return findCrossing(weights.count, keptMass,
                      [&](uint64_t total) { return uint64_t(double{row.uniform} * total) + 1; })
      .index;
}

// A token belongs to one thread, which applies its adjustments in order.
__device__ void adjust(Row logits, const SamplingRow& row, const LogitAdjustment* adjustments, float* scores) {
#pragma unroll 8
  for (int token = threadIndex(); token < logits.count; token += threadCount())
    scores[token] = __ldg(logits.values + token);
#pragma unroll 4
  for (int index = 0; index < row.adjustmentCount; ++index) {
    if ((__ldg(&adjustments[index].token) & (threadCount() - 1)) != threadIndex()) continue;
    const LogitAdjustment adjustment = adjustments[index];
    float logit = scores[adjustment.token] + adjustment.bias;
    if (adjustment.repeated) logit = logit > 0 ? logit / row.repetitionPenalty : logit * row.repetitionPenalty;
    logit -= adjustment.penalty;
    scores[adjustment.token] = fabsf(logit) > FLT_MAX / 2 ? copysignf(FLT_MAX / 2, logit) : logit;
  }
}

__device__ int choose(Row logits, int best, const SamplingRow& row, const LogitAdjustment* adjustments,
                      float* scratch) {
  Row scores = logits;
  if (row.adjustmentCount > 0) {
    adjust(logits, row, adjustments, scratch);
    scores.values = scratch;
    best = argmax(scores);
  }
  if (best < 0 || !(row.temperature > 0)) return best;
  const float largest = scores.values[best], factor = fminf(1 / row.temperature, 1e30f) * kLog2OfE;
  __syncthreads();
#pragma unroll 8
  for (int token = threadIndex(); token < scores.count; token += threadCount()) {
    scratch[token] = powerOfTwo((scores.values[token] - largest) * factor);
  }
  __syncthreads();
  return draw({scratch, scores.count}, row);
}

__device__ void reportLogprobs(Row logits, int likeliest, int chosen, int topCount, SampledRow& result) {
  const float largest = logits.values[likeliest];
  float own = 0;
#pragma unroll 8
  for (int token = threadIndex(); token < logits.count; token += threadCount())
    own += expf(logits.values[token] - largest);
  const float logSum = logf(reduceBlock(double{own}, Sum{}));
  const auto ranked = [&](int token) { return RankedToken{token, logits.values[token] - largest - logSum}; };
  if (threadIndex() == 0) result.chosen = ranked(chosen);
  uint64_t rank = rankOf(largest, likeliest);
  for (int place = 0; place < topCount; ++place) {
    if (place > 0) rank = highestBelow(rank, logits);
    if (threadIndex() == 0) result.top[place] = ranked(indexOfRank(rank));
  }
}

// The same for every thread of the block.
__device__ bool isSound(const SamplingRow& row, const Sampling& sampling, const Faults& faults) {
  const int vocabulary = sampling.logits.width;
  const bool inRange = row.minP >= 0 && row.minP <= 1 && row.topP >= 0 && row.uniform >= 0 && row.uniform < 1;
  const bool listed = row.firstAdjustment >= 0 && row.adjustmentCount >= 0 &&
                      static_cast<size_t>(row.firstAdjustment) + row.adjustmentCount <= sampling.adjustments.size();
  if (!require(row.target < vocabulary, faults, Fault::ScoredTokenOutside) ||
      !require(row.topCount <= min(kMaxTopLogprobs, vocabulary), faults, Fault::TooManyLogprobs) ||
      !require(inRange, faults, Fault::SamplingValueOutOfRange) ||
      !require(listed, faults, Fault::AdjustmentsOutside)) {
    return false;
  }
  if (row.adjustmentCount == 0) return true;
  int outside = 0;
  for (int index = threadIndex(); index < row.adjustmentCount; index += threadCount()) {
    const int token = sampling.adjustments.data()[row.firstAdjustment + index].token;
    outside += token < 0 || token >= vocabulary;
  }
  return require(reduceBlock(outside, Sum{}) == 0, faults, Fault::AdjustedTokenOutside);
}

__global__ void __launch_bounds__(kMostSamplerThreads, 1) sampleRows(Sampling sampling, float* scratch, Faults faults) {
  const SamplingRow row = sampling.rows[blockIdx.x];
  if (!isSound(row, sampling, faults)) return;
  const Row logits{sampling.logits.at(blockIdx.x), sampling.logits.width};
  const int likeliest = argmax(logits);
  int chosen = likeliest < 0 ? -1 : row.target;
  if (likeliest >= 0 && row.target < 0) {
    chosen = choose(logits, likeliest, row, sampling.adjustments.data() + row.firstAdjustment,
                    scratch + static_cast<size_t>(blockIdx.x) * logits.count);
  }
  SampledRow& result = sampling.results[blockIdx.x];
  if (threadIndex() == 0) result.chosen = {chosen, 0};
  if (row.topCount >= 0 && chosen >= 0) reportLogprobs(logits, likeliest, chosen, row.topCount, result);
}

}  // namespace

void sample(Context& context, const Sampling& sampling) {
  const View& logits = sampling.logits;
  check(logits.width <= kLargestVocabulary, "the vocabulary is too large for the GPU");
  float* scratch = context.leaseScratch().take<float>(static_cast<size_t>(logits.rows) * logits.width);
  // A power of two, and at least the two warps that narrow a search down.
  const int threads = std::clamp<int>(std::bit_floor<unsigned>(logits.width / 32), 2 * kLanes, kMostSamplerThreads);
  launch(context, sampleRows, {logits.rows}, {threads, kReductionBytes + kBins * sizeof(uint2)}, sampling, scratch,
         context.faults("sample"));
}

}  // namespace headshard::cuda
