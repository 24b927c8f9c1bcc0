// The arguments of the operations of sparse attention. kernels/sparse-program.ts says what each one computes.
#pragma once

#include <cmath>

#include "core/on_device.h"
#include "core/operations.h"

namespace headshard {

// A whole integer buffer, in which records point at other words.
struct WordBuffer {
  int32_t* data;
  int64_t size;

  constexpr bool holds(int64_t offset, int64_t count) const {
    return offset >= 0 && count >= 0 && offset + count <= size;
  }
};

struct LargestJob {
  int32_t head;
  int32_t start;
  int32_t end;
  int32_t count;
  int32_t laterWinsTies;
  int32_t indicesOffset;
  // -1 when nothing is looked up.
  int32_t sourceOffset;
  int32_t targetOffset;

  constexpr bool fits(const View& scores) const {
    return head >= 0 && head < scores.heads && start >= 0 && start <= end && end <= scores.width && count >= 0 &&
           count <= end - start;
  }

  constexpr bool fits(const WordBuffer& words) const {
    return words.holds(indicesOffset, count) &&
           (sourceOffset == -1 || (words.holds(sourceOffset, end) && words.holds(targetOffset, count)));
  }
};

struct LargestChoice {
  const LargestJob* jobs;
  int jobCount;
  View scores;
  WordBuffer words;
};

struct PlacesRecord {
  int32_t offset;
  int32_t count;
};

struct WeightPooling {
  View weights;
  int pageEntries;
  WordBuffer words;
  // One for each unit. Null when each page goes to the column of its own number.
  const PlacesRecord* places;
  View target;

  constexpr int pages() const { return divideUp<int64_t>(weights.width, pageEntries); }
  constexpr int group() const { return weights.heads / target.heads; }
};

struct BlockScoring {
  View weights;
  int stridesPerBlock;
  int stridesPerEntry;
  int pagesPerBlock;
  View target;

  constexpr int group() const { return weights.heads / target.heads; }

  // Column c is the entry whose last stride is c.
  constexpr float scoreOf(int row, int unit, int block) const {
    const int64_t begin = int64_t{block} * stridesPerBlock, end = begin + stridesPerBlock, reach = stridesPerEntry - 1;
    float total = 0;
    for (int head = unit * group(); head < (unit + 1) * group(); ++head) {
      const float* columns = weights.at(row, head);
      float score = 0;
      for (int64_t column = begin > reach ? begin : reach; column < end + reach && column < weights.width; ++column) {
        const int64_t shared = (column < end ? column + 1 : end) - (column - reach > begin ? column - reach : begin);
        score += shared * columns[column];
      }
      total += score;
    }
    return total;
  }
};

// 3 × 3, with weights as [output][input][row][column].
struct Convolution {
  static constexpr int kTaps = 9;

  const float* weights;
  const float* biases;
  int inputs;
  int outputs;
};

inline constexpr int kMaxForecastChannels = 256;

struct Forecast {
  // A shift of the history changes this many of the first and of the last rows of the outputs.
  static constexpr int kStaleFirstRows = 2;
  static constexpr int kStaleLastRows = 3;

  View history;
  int oldest;
  float inputScale;
  int staleFrom;
  Convolution first;
  Convolution second;
  const float* readout;
  View outputs;

  constexpr int ringRow(int row) const { return (int64_t{oldest} + row) % history.rows; }
};

struct Clustering {
  View keys;
  int clusters;
  int iterations;
  int32_t* assignments;

  constexpr int firstRowOf(int cluster) const { return int64_t{cluster} * keys.rows / clusters; }
};

struct ClusterJob {
  int32_t head;
  int32_t clusterCount;
  int32_t indexOffset;
  int32_t indexedEntries;
  int32_t pagesOffset;
  int32_t length;
  int32_t exactList;
  int32_t approximateList;
  int32_t firstCentroid;

  constexpr int clusteredEntries() const { return indexedEntries < length ? indexedEntries : length; }
};

struct ClusterChoice {
  const ClusterJob* jobs;
  int jobCount;
  View shares;
  float keptShare;
  float exactShare;
  WordBuffer index;
  WordBuffer words;
  int pageEntries;
  View counts;

  constexpr bool holdsSharesOf(const ClusterJob& job) const {
    return job.head >= 0 && job.head < shares.heads && job.clusterCount >= 0 && job.clusterCount <= shares.width;
  }

  constexpr bool holdsWordsOf(const ClusterJob& job) const {
    constexpr int kListWords = sizeof(ListRecord) / sizeof(int32_t);
    return index.holds(job.indexOffset, job.clusteredEntries()) &&
           words.holds(job.pagesOffset, divideUp<int64_t>(job.length, pageEntries)) &&
           words.holds(job.exactList, kListWords) && words.holds(job.approximateList, kListWords);
  }

  // Whether a cut at `share` takes one more cluster after those that hold `before` of the total. It takes the first
  // always, and all if the total is 0 or NaN.
  static constexpr bool takesNext(float share, double before, double total) {
    return share >= 1 || before == 0 || !(static_cast<float>(before / total) >= share);
  }
};

enum class SparseRule { TopK, Post, Pre };

// What stands for the dropped entries in the softmax's denominator.
enum class DroppedMass { None, Exact, ExpThreshold, Offline };

struct Threshold {
  float theta;
  float offlineMass;
};

struct SparseStatistics {
  float logKeptShare;
  float logDroppedShare;
  float keptCount;
  float logitCut;
  float logProbabilityCut;
  float droppedMass;
};

struct Sparsification {
  View logits;
  SparseRule rule;
  int k;
  View thresholds;
  DroppedMass dropped;
  float gamma;
  View statistics;
};

struct ValueMix {
  PageDirectory directory;
  View weights;
  CachedColumns values;
  View output;

  constexpr int listOf(int head) const { return int64_t{head} * values.cache.count / output.heads; }
};

inline constexpr int kMaxViews = 2;
inline constexpr int kMaxPower = 8;

struct ThresholdedAttention {
  PageDirectory directory;
  CacheLists cache;
  View queries;
  const int32_t* positions;
  int views;
  int power;
  float beta;
  float kappa;
  float inhibition;
  View output;
  View skipped;

  constexpr int group() const { return queries.heads / cache.count; }

  HEADSHARD_ON_DEVICE float thresholdOf(int row) const {
    const float logarithm = logf((positions[row] + 1.0f) / kappa);
    return logarithm > 0 ? beta * sqrtf(2 * logarithm / output.width) : 0;
  }
};

}  // namespace headshard
