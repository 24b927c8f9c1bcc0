// Finds a row's largest values with no sort, and keeps only some of attention's weights.
#include "core/sparse_statistics.h"
#include "cpu/vector/kernels.h"

namespace headshard::cpu::HEADSHARD_FORM {
namespace {

// Below the key of every value.
constexpr int32_t kNoKey = INT32_MIN;

// Integers in the order of the values, with NaN below minus infinity.
INLINE Ints keysOf(Floats values) {
  const Ints magnitudes = Ints(values) & 0x7fffffff;
  return values != values ? kNoKey + 1 + Ints{} : Ints(values) < 0 ? -magnitudes : magnitudes;
}

INLINE int countOf(Ints counts) {
  int total = 0;
  for (int lane = 0; lane < kLanes; ++lane) total += counts[lane];
  return total;
}

// The keys are padded to whole vectors.
INLINE int countReaching(const int32_t* keys, int count, int32_t least) {
  Ints counts{};
  for (int index = 0; index < count; index += kLanes) counts -= load<Ints>(keys + index) >= least;
  return countOf(counts);
}

// A bound that exactly `wanted` keys reach or, if ties rule that out, the key of that rank. It is found bit by bit.
int32_t findBound(const int32_t* keys, int count, int wanted) {
  int32_t bound = kNoKey;
  for (uint32_t bit = 1u << 31; bit > 0; bit >>= 1) {
    const int32_t tried = bound + bit;
    const int reaching = countReaching(keys, count, tried);
    if (reaching == wanted) return tried;
    bound = reaching > wanted ? tried : bound;
  }
  return bound;
}

// A bound that at least `wanted` keys reach, and seldom many more: that of the largest key of each of a few groups.
int32_t boundByGroups(const int32_t* keys, int count, int wanted, int32_t* largest) {
  if (count / 4 < wanted + kLanes) return kNoKey + 1;
  const int groups = roundUp(2 * wanted, kLanes);
  for (int group = 0; group < groups; group += kLanes) {
    Ints found = load<Ints>(keys + group);
    for (int index = group + groups; index < count; index += groups) found = larger(found, load<Ints>(keys + index));
    store(largest + group, found);
  }
  return findBound(largest, groups, wanted);
}

// An entry is kept if its logit is above `logit`, or equal to it and at most at `lastColumn`.
struct Cut {
  float logit = -kInfinity;
  int lastColumn = -1;
};

class SparseSoftmax {
 public:
  SparseSoftmax(float* logits, int width) : logits_(logits), width_(width) {
    Floats largest = splat(-kInfinity);
    Ints visible{}, spoilt{};
    forEachVector(width, [&](int index, auto lanes) {
      const Floats values = logitsAt(index, lanes);
      largest = larger(values, largest);
      visible -= values > -kInfinity;
      spoilt = values < kInfinity ? spoilt : 1 + Ints{};
    });
    row.largest = largestLane(largest);
    row.visibleCount = countOf(visible);
    finite = countOf(spoilt) == 0;
  }

  Cut cutAfter(int k, std::byte* scratch) {
    if (row.visibleCount <= k) return {};
    int last = -1, next = -1;
    for (const int column : std::span(selectLargest(logits_, width_, k + 1, false, scratch), k + 1)) {
      if (next < 0 || logits_[column] <= logits_[next]) {
        last = std::exchange(next, column);
      } else if (last < 0 || logits_[column] <= logits_[last]) {
        last = column;
      }
    }
    row.lastKept = logits_[last];
    row.firstDropped = logits_[next];
    return {row.lastKept, last};
  }

  Cut cutAbove(float theta, bool ofProbability, std::byte* scratch) const {
    if (theta == -kInfinity) return {};
    if (ofProbability)
      theta +=
          row.largest + __builtin_log(exponentiate(logits_, row.largest, 1, width_, reinterpret_cast<float*>(scratch)));
    if (row.largest > theta) return {theta, -1};
    int first = 0;
    while (logits_[first] != row.largest) ++first;
    return {row.largest, first};
  }

  void keep(const Cut cut) {
    const float largest = row.largest;
    Floats keptMass{}, droppedMass{};
    Ints keptCount{};
    forEachVector(width_, [&](int index, auto lanes) {
      const Floats values = logitsAt(index, lanes), powers = powerOfTwo((values - largest) * kLog2OfE);
      const Ints kept = (values > cut.logit) | ((values == cut.logit) & (laneIndices() <= cut.lastColumn - index));
      const Floats weights = Floats(Ints(powers) & kept);
      storeFloats(logits_ + index, weights, lanes);
      keptCount -= kept;
      keptMass += weights;
      droppedMass += powers - weights;
    });
    row.keptCount = countOf(keptCount);
    row.keptMass = sumLanes(keptMass);
    row.droppedMass = sumLanes(droppedMass);
    const float inverse = 1 / row.keptMass;
    forEachVector(width_, [&](int index, auto lanes) {
      storeFloats(logits_ + index, loadFloats(logits_ + index, lanes) * inverse, lanes);
    });
  }

  void fill(float weight) {
    for (float& logit : std::span(logits_, width_)) logit = weight;
  }

  SparseRow row{};
  bool finite;

 private:
  INLINE Floats logitsAt(int index, int lanes) const {
    const Floats values = loadFloats(logits_ + index, lanes);
    if (lanes == kLanes) return values;
    return laneIndices() < lanes ? values : splat(-kInfinity);
  }

  float* const logits_;
  const int width_;
};

}  // namespace

const int32_t* selectLargest(const float* values, int count, int wanted, bool laterWinsTies, std::byte* scratch) {
  int32_t *keys = reinterpret_cast<int32_t*>(scratch), *columns = keys + roundUp(count, kLanes) + kLanes;
  forEachVector(count, [&](int index, auto lanes) {
    const Ints found = keysOf(loadFloats(values + index, lanes));
    store(keys + index, lanes == kLanes ? found : laneIndices() < int{lanes} ? found : kNoKey + Ints{});
  });
  const int32_t least = boundByGroups(keys, count, wanted, columns);
  int candidates = 0;
  for (int index = 0; index < count; index += kLanes) {
    const Ints found = load<Ints>(keys + index), reached = found >= least;
    storeWhere(keys + candidates, found, reached);
    candidates += storeWhere(columns + candidates, laneIndices() + index, reached);
  }
  store(keys + candidates, kNoKey + Ints{});

  const int32_t bound = findBound(keys, candidates, wanted);
  // The ties that are kept are a run of them, at the start or at the end.
  const int ties = wanted - countReaching(keys, candidates, bound + 1);
  const int skippedTies = laterWinsTies ? countReaching(keys, candidates, bound) - wanted : 0;
  for (int index = 0, chosen = 0, tie = -skippedTies; index < candidates; ++index) {
    const bool tied = keys[index] == bound;
    columns[chosen] = columns[index];
    chosen += (keys[index] > bound) | (tied & (tie >= 0) & (tie < ties));
    tie += tied;
  }
  return columns;
}

void sparsifyRow(const Sparsification& sparse, int row, int head, std::byte* scratch) {
  SparseSoftmax softmax(sparse.logits.at(row, head), sparse.logits.width);
  const Threshold threshold = sparse.thresholds.data ? load<Threshold>(sparse.thresholds.at(row, head)) : Threshold{};
  if (!softmax.finite || softmax.row.visibleCount == 0) {
    softmax.fill(softmax.finite ? 0 : __builtin_nanf(""));
    softmax.row.keptCount = softmax.row.visibleCount = 0;
  } else if (sparse.rule == SparseRule::TopK) {
    softmax.keep(softmax.cutAfter(sparse.k, scratch));
  } else {
    softmax.keep(softmax.cutAbove(threshold.theta, sparse.rule == SparseRule::Post, scratch));
  }
  store(sparse.statistics.at(row, head), softmax.row.statistics(sparse, threshold));
}

int weighSurvivors(const ThresholdedAttention& attention, float threshold, const float* inhibitory, int count,
                   float* scores, int32_t* weighed) {
  const int power = attention.power, views = attention.views;
  const float inhibition = attention.inhibition;
  // A NaN survives. The zeros that fill a short vector do not, since no threshold is negative.
  const auto raise = [&](Floats values) {
    const Floats excess = larger(Floats{}, values - threshold);
    Floats raised = excess;
    for (int factors = 1; factors < power; ++factors) raised *= excess;
    return raised;
  };
  Ints fresh{};
  forEachVector(count, [&](int index, auto lanes) {
    Floats weights = raise(loadFloats(scores + index, lanes));
    if (views > 1) weights -= raise(loadFloats(inhibitory + index, lanes)) * inhibition;
    storeFloats(scores + index, weights, lanes);
    const Ints before = load<Ints>(weighed + index), marks = before | (weights != 0);
    store(weighed + index, marks);
    fresh += before - marks;
  });
  return countOf(fresh);
}

}  // namespace headshard::cpu::HEADSHARD_FORM
