#include "cpu/sampler.h"

#include <cfloat>
#include <cmath>
#include <functional>
#include <numeric>

#include "core/check.h"

namespace headshard::cpu {
namespace {

// Likeliest first; the lower token wins a tie. The scores are left in `logprob`.
void findLargest(std::span<const float> logits, std::span<RankedToken> top) {
  if (top.empty()) return;
  std::fill(top.begin(), top.end(), RankedToken{0, -INFINITY});
  for (size_t token = 0; token < logits.size(); ++token) {
    if (logits[token] <= top.back().logprob) continue;
    size_t place = top.size() - 1;
    for (; place > 0 && top[place - 1].logprob < logits[token]; --place) top[place] = top[place - 1];
    top[place] = {static_cast<int32_t>(token), logits[token]};
  }
}

void adjust(std::span<float> logits, const SamplingRow& row, std::span<const LogitAdjustment> adjustments) {
  for (const LogitAdjustment& adjustment : adjustments) {
    float logit = logits[adjustment.token] + adjustment.bias;
    if (adjustment.repeated) logit = logit > 0 ? logit / row.repetitionPenalty : logit * row.repetitionPenalty;
    logits[adjustment.token] = std::clamp(logit - adjustment.penalty, -FLT_MAX / 2, FLT_MAX / 2);
  }
}

// The smallest weight among the fewest largest ones that add up to `mass`. Linear time; it reorders the weights.
float nucleusFloor(std::span<float> weights, double mass) {
  while (weights.size() > 1) {
    const size_t half = weights.size() / 2;
    std::nth_element(weights.begin(), weights.begin() + half, weights.end(), std::greater());
    const double upper = std::accumulate(weights.begin(), weights.begin() + half, 0.0);
    if (upper >= mass) {
      weights = weights.first(half);
    } else {
      mass -= upper;
      weights = weights.subspan(half);
    }
  }
  return weights[0];
}

std::span<float> keepAtLeast(std::span<const float> weights, float floor, float* kept) {
  size_t count = 0;
  for (const float weight : weights) {
    kept[count] = weight;
    count += weight >= floor;
  }
  return {kept, count};
}

// The smallest weight that min-p, then top-k, then top-p leave in play. The largest weight is 1. Ties are kept.
float weightFloor(std::span<const float> weights, double total, const SamplingRow& row, float* scratch) {
  float floor = row.minP;
  const bool limitCount = row.topK > 0 && static_cast<size_t>(row.topK) < weights.size();
  if (!limitCount && row.topP >= 1) return floor;
  if (!limitCount && floor == 0) {
    // All the weights below this one together weigh less than what top-p drops.
    const float negligible = (1 - row.topP) * total / weights.size();
    return nucleusFloor(keepAtLeast(weights, std::min(negligible, 1.0f), scratch), row.topP * total);
  }
  std::span<float> kept = keepAtLeast(weights, floor, scratch);
  if (limitCount && static_cast<size_t>(row.topK) < kept.size()) {
    std::partial_sort(kept.begin(), kept.begin() + row.topK, kept.end(), std::greater());
    floor = kept[row.topK - 1];
    kept = keepAtLeast(kept, floor, scratch);
  }
  return row.topP >= 1 ? floor : nucleusFloor(kept, row.topP * std::accumulate(kept.begin(), kept.end(), 0.0));
}

// Walks the tokens in order, in runs whose sums the compiler can vectorise.
int draw(std::span<float> weights, float floor, float uniform) {
  constexpr size_t kRun = 256, kLanes = 16;
  for (float& weight : weights) weight = weight >= floor ? weight : 0;
  const auto runSum = [&](size_t first) {
    if (first + kRun > weights.size()) return std::accumulate(weights.begin() + first, weights.end(), 0.0f);
    float lanes[kLanes] = {};
    for (size_t index = first; index < first + kRun; index += kLanes) {
      for (size_t lane = 0; lane < kLanes; ++lane) lanes[lane] += weights[index + lane];
    }
    return std::accumulate(lanes, lanes + kLanes, 0.0f);
  };
  double total = 0;
  for (size_t first = 0; first < weights.size(); first += kRun) total += runSum(first);

  const double goal = uniform * total;
  double passed = 0;
  size_t first = 0;
  for (; first + kRun < weights.size(); first += kRun) {
    const float sum = runSum(first);
    if (passed + sum > goal) break;
    passed += sum;
  }
  int chosen = first;
  for (size_t token = first; token < std::min(first + kRun, weights.size()) && passed <= goal; ++token) {
    if (weights[token] > 0) chosen = token;
    passed += weights[token];
  }
  return chosen;
}

void sampleRow(const Form& form, std::span<const float> logits, const SamplingRow& row,
               std::span<const LogitAdjustment> adjustments, float* scratch, SampledRow& result) {
  const int count = logits.size();
  const std::span<float> weights(scratch, count);
  const int likeliest = form.argmax(logits.data(), count);
  result.chosen = {likeliest < 0 ? -1 : row.target, 0};
  if (likeliest < 0) return;

  if (row.target < 0) {
    const float* scores = logits.data();
    int best = likeliest;
    if (!adjustments.empty()) {
      std::copy(logits.begin(), logits.end(), weights.begin());
      adjust(weights, row, adjustments);
      scores = weights.data();
      best = form.argmax(scores, count);
    }
    if (best >= 0 && row.temperature > 0) {
      const float factor = std::min(1 / row.temperature, 1e30f);
      const double total = form.exponentiate(scores, scores[best], factor, count, weights.data());
      best = draw(weights, weightFloor(weights, total, row, scratch + count), row.uniform);
    }
    result.chosen.token = best;
  }

  if (row.topCount < 0 || result.chosen.token < 0) return;
  const float largest = logits[likeliest];
  const float logSum = std::log(form.exponentiate(logits.data(), largest, 1, count, weights.data()));
  result.chosen.logprob = logits[result.chosen.token] - largest - logSum;
  const std::span<RankedToken> top(result.top, row.topCount);
  findLargest(logits, top);
  for (RankedToken& ranked : top) ranked.logprob = ranked.logprob - largest - logSum;
}

void checkRow(const SamplingRow& row, const Sampling& sampling) {
  const int vocabulary = sampling.logits.width;
  check(row.target < vocabulary, "a scored token is outside the vocabulary");
  check(row.topCount <= std::min(kMaxTopLogprobs, vocabulary), "too many log-probabilities are asked for");
  check(row.minP >= 0 && row.minP <= 1 && row.topP >= 0 && row.uniform >= 0 && row.uniform < 1,
        "a sampling value is out of range");
  check(row.firstAdjustment >= 0 && row.adjustmentCount >= 0 &&
            static_cast<size_t>(row.firstAdjustment) + row.adjustmentCount <= sampling.adjustments.size(),
        "a row's adjustments lie outside their buffer");
  for (const LogitAdjustment& adjustment : sampling.adjustments.subspan(row.firstAdjustment, row.adjustmentCount)) {
    check(adjustment.token >= 0 && adjustment.token < vocabulary, "an adjusted token is outside the vocabulary");
  }
}

}  // namespace

void sample(Context& context, const Sampling& sampling) {
  const View& logits = sampling.logits;
  for (int index = 0; index < logits.rows; ++index) checkRow(sampling.rows[index], sampling);
  context.reserveThreadScratch(2 * sizeof(float) * logits.width);
  context.pool.forEach(logits.rows, [&](int index, int thread) {
    const SamplingRow& row = sampling.rows[index];
    sampleRow(context.form, {logits.at(index), static_cast<size_t>(logits.width)}, row,
              sampling.adjustments.subspan(row.firstAdjustment, row.adjustmentCount),
              reinterpret_cast<float*>(context.threadScratch(thread)), sampling.results[index]);
  });
}

}  // namespace headshard::cpu
