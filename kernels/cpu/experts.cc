#include "cpu/experts.h"

#include <cmath>
#include <numeric>

#include "core/check.h"

namespace headshard::cpu {
namespace {

// An exponential costs about as much as this many values of the other row operations.
constexpr int kScoreCost = 16;

// Returns the index of the first largest value, and removes it from later searches.
int takeLargest(std::span<float> values) {
  const auto largest = std::max_element(values.begin(), values.end());
  *largest = -INFINITY;
  return largest - values.begin();
}

void score(std::span<const float> logits, bool sigmoid, float* scores) {
  const float largest = *std::max_element(logits.begin(), logits.end());
  for (size_t expert = 0; expert < logits.size(); ++expert) {
    scores[expert] = sigmoid ? 1 / (1 + std::exp(-logits[expert])) : std::exp(logits[expert] - largest);
  }
  if (sigmoid) return;
  const float sum = std::accumulate(scores, scores + logits.size(), 0.0f);
  for (size_t expert = 0; expert < logits.size(); ++expert) scores[expert] /= sum;
}

// `scratch` has room for the candidates and the groups.
void dropWeakGroups(std::span<float> candidates, const Routing& routing, float* scratch) {
  const size_t size = candidates.size() / routing.groups;
  const std::span<float> ranks(scratch + size, routing.groups);
  for (int group = 0; group < routing.groups; ++group) {
    const std::span<float> members = candidates.subspan(group * size, size);
    std::copy(members.begin(), members.end(), scratch);
    ranks[group] = 0;
    for (int taken = 0; taken < routing.scoresPerGroup; ++taken) ranks[group] += members[takeLargest({scratch, size})];
  }
  for (int kept = 0; kept < routing.keptGroups; ++kept) takeLargest(ranks);
  for (int group = 0; group < routing.groups; ++group) {
    if (ranks[group] != -INFINITY) std::fill_n(candidates.begin() + group * size, size, -INFINITY);
  }
}

}  // namespace

void Experts::route(const View& logits, const float* bias, const Routing& routing, Choice* choices) {
  const size_t count = logits.width;
  context_.reserveThreadScratch(4 * count * sizeof(float));
  context_.forEachRow(logits.rows, count * kScoreCost, [&](int row, int thread) {
    float* scores = reinterpret_cast<float*>(context_.threadScratch(thread));
    const std::span<float> candidates(scores + count, count);
    score({logits.at(row), count}, routing.sigmoid, scores);
    for (size_t expert = 0; expert < count; ++expert) candidates[expert] = scores[expert] + bias[expert];
    if (routing.keptGroups < routing.groups) dropWeakGroups(candidates, routing, scores + 2 * count);

    const std::span<Choice> chosen(choices + static_cast<size_t>(row) * routing.chosen, routing.chosen);
    float total = 1e-20f;
    for (Choice& choice : chosen) {
      choice.expert = takeLargest(candidates);
      total += scores[choice.expert];
    }
    for (Choice& choice : chosen)
      choice.weight = scores[choice.expert] / (routing.normalize ? total : 1) * routing.factor;
  });
}

void Experts::multiply(const View& input, std::span<const Matrix* const> experts, const Choice* choices,
                       const View& output) {
  const int chosen = output.heads, count = output.rows * chosen;
  nextPlace_.assign(experts.size(), 0);
  for (int index = 0; index < count; ++index) {
    check(static_cast<size_t>(choices[index].expert) < experts.size(), "no such expert");
    ++nextPlace_[choices[index].expert];
  }

  const size_t stride = input.width + output.width;
  float* inputs = reinterpret_cast<float*>(sortedRows_.reserve(count * stride * sizeof(float)));
  float* outputs = inputs + input.width;
  products_.clear();
  for (size_t expert = 0, place = 0; expert < experts.size(); ++expert) {
    const int rows = nextPlace_[expert];
    nextPlace_[expert] = place;
    if (rows == 0) continue;
    products_.push_back({{inputs + place * stride, stride, 0, rows, 1, input.width},
                         experts[expert],
                         {outputs + place * stride, stride, 0, rows, 1, output.width}});
    place += rows;
  }
  placeOfChoice_.resize(count);
  for (int index = 0; index < count; ++index) placeOfChoice_[index] = nextPlace_[choices[index].expert]++;

  context_.forEachRow(count, input.width, [&](int index, int) {
    std::copy_n(input.at(index / chosen, index % chosen), input.width, inputs + placeOfChoice_[index] * stride);
  });
  matmul_.run(products_);
  context_.forEachRow(count, output.width, [&](int index, int) {
    std::copy_n(outputs + placeOfChoice_[index] * stride, output.width, output.at(index / chosen, index % chosen));
  });
}

void Experts::sum(const View& values, const Choice* choices, const View& target) {
  context_.forEachRow(target.rows, values.heads * values.width, [&](int row, int) {
    std::fill_n(target.at(row), target.width, 0.0f);
    for (int head = 0; head < values.heads; ++head) {
      context_.form.addScaled(values.at(row, head), choices[row * values.heads + head].weight, target.width,
                              target.at(row));
    }
  });
}

}  // namespace headshard::cpu
