// The interpreter's operations that choose what attention reads, and read only that.
#include <algorithm>

#include "core/program.h"

namespace headshard {
namespace {

WordBuffer readWords(ProgramReader& in) {
  const std::span<int32_t> words = in.records<int32_t>();
  return {words.data(), std::ssize(words)};
}

template <class Record>
const Record* recordsAt(const WordBuffer& words, int first, int count) {
  check(words.holds(first, count * (sizeof(Record) / sizeof(int32_t))), "a buffer holds too few records");
  return reinterpret_cast<const Record*>(words.data + first);
}

int readPageEntries(ProgramReader& in) {
  const int pageEntries = in.count();
  check(pageEntries > 0, "a page has no entries");
  return pageEntries;
}

template <class Record>
View readRecordPerHead(ProgramReader& in, const View& logits, const char* failure) {
  const View view = in.view(logits.rows);
  check(view.heads == logits.heads && view.width == sizeof(Record) / sizeof(float), failure);
  return view;
}

}  // namespace

void Interpreter::boundRows(ProgramReader& in, int rows) {
  const View source = in.view(rows), least = in.view(1), most = in.viewLike(least);
  check(source.heads == least.heads && source.width == least.width, "two views differ in shape");
  backend_.boundRows(source, least, most);
}

void Interpreter::chooseLargest(ProgramReader& in, int jobs) {
  const View scores = in.view(1);
  const WordBuffer words = readWords(in);
  const LargestChoice choice{recordsAt<LargestJob>(words, in.count(), jobs), jobs, scores, words};
  if (jobs > 0) backend_.chooseLargest(choice);
}

void Interpreter::poolWeights(ProgramReader& in, int rows) {
  WeightPooling pooling{in.view(rows), readPageEntries(in), readWords(in), nullptr, in.view(rows)};
  check(pooling.weights.heads % pooling.target.heads == 0, "the query heads do not divide among the units");
  if (in.count()) {
    pooling.places = recordsAt<PlacesRecord>(pooling.words, in.count(), pooling.target.heads);
  } else {
    check(pooling.pages() <= pooling.target.width, "the target has too few columns for the pages");
  }
  backend_.poolWeights(pooling);
}

void Interpreter::scoreBlocks(ProgramReader& in, int rows) {
  const BlockScoring scoring{in.view(rows), in.count(), in.count(), in.count(), in.view(rows)};
  check(scoring.stridesPerBlock >= 1 && scoring.stridesPerEntry >= 1 && scoring.pagesPerBlock >= 1,
        "the strides and the pages must be at least 1");
  check(scoring.weights.heads % scoring.target.heads == 0, "the query heads do not divide among the cache heads");
  backend_.scoreBlocks(scoring);
}

void Interpreter::forecast(ProgramReader& in, int units) {
  Forecast forecast{};
  forecast.history = in.view(in.count());
  forecast.outputs = in.viewLike(forecast.history);
  check(units > 0 && units <= forecast.history.heads, "the history does not hold that many units");
  forecast.history.heads = forecast.outputs.heads = units;
  forecast.oldest = in.count();
  check(forecast.oldest < forecast.history.rows, "the oldest row lies outside the history");
  forecast.inputScale = in.real();
  forecast.staleFrom = in.count();
  const int inner = in.count(), outer = in.count();
  check(inner >= 1 && inner <= kMaxForecastChannels && outer >= 1 && outer <= kMaxForecastChannels,
        "a layer must have from 1 to 256 channels");
  const View network = in.flatView(1);
  const int firstWeights = inner * Convolution::kTaps, secondWeights = outer * firstWeights;
  check(network.width == firstWeights + inner + secondWeights + 2 * outer, "the network does not fit its channels");
  forecast.first = {network.data, network.data + firstWeights, 1, inner};
  const float* second = forecast.first.biases + inner;
  forecast.second = {second, second + secondWeights, inner, outer};
  forecast.readout = forecast.second.biases + outer;
  backend_.forecast(forecast);
}

void Interpreter::clusterRows(ProgramReader& in, int rows) {
  const Clustering clustering{in.flatView(rows), in.count(), in.count(), in.records<int32_t>(in.count(), rows)};
  check(clustering.clusters >= 1 && clustering.clusters <= rows, "there must be from one cluster to one for each row");
  check(clustering.iterations >= 1, "clustering takes at least one iteration");
  backend_.clusterRows(clustering);
}

void Interpreter::chooseClusters(ProgramReader& in, int jobs) {
  ClusterChoice choice{nullptr,       jobs,          in.view(1),          in.real(), in.real(),
                       readWords(in), readWords(in), readPageEntries(in), in.view(1)};
  choice.jobs = recordsAt<ClusterJob>(choice.words, in.count(), jobs);
  check(choice.keptShare >= 0 && choice.exactShare >= 0, "a cut's share must be 0 or more");
  check(jobs <= choice.counts.heads, "the counts need a head for each job");
  choice.exactShare = std::min(choice.exactShare, choice.keptShare);
  if (jobs > 0) backend_.chooseClusters(choice);
}

void Interpreter::sparsify(ProgramReader& in, int rows) {
  Sparsification sparse{};
  sparse.logits = in.view(rows);
  sparse.statistics = readRecordPerHead<SparseStatistics>(in, sparse.logits, "each head has six statistics");
  const int rule = in.count();
  check(rule <= static_cast<int>(SparseRule::Pre), "unknown rule");
  sparse.rule = static_cast<SparseRule>(rule);
  if (sparse.rule == SparseRule::TopK) {
    sparse.k = in.count();
    check(sparse.k >= 1, "k must be at least 1");
  } else {
    sparse.thresholds = readRecordPerHead<Threshold>(in, sparse.logits, "each head needs a threshold and a mass");
    const int dropped = in.count();
    check(dropped <= static_cast<int>(DroppedMass::Offline), "unknown estimate of the dropped mass");
    sparse.dropped = sparse.rule == SparseRule::Post ? DroppedMass::Exact : static_cast<DroppedMass>(dropped);
    sparse.gamma = in.real();
    check(sparse.dropped != DroppedMass::ExpThreshold || sparse.gamma >= 0, "gamma must be 0 or more");
  }
  backend_.sparsify(sparse);
}

void Interpreter::mixValues(ProgramReader& in, int rows) {
  const ValueMix mix{in.directory(), in.view(rows), in.cachedColumns(), in.view(rows)};
  check(mix.directory.sequenceCount == 1, "values are mixed from one sequence");
  check(mix.output.heads == mix.weights.heads, "the output does not fit the weights");
  check(mix.output.width == mix.values.columns.count, "the output does not fit the values");
  backend_.mixValues(mix);
}

void Interpreter::attendThresholded(ProgramReader& in, int rows) {
  ThresholdedAttention attention{};
  attention.directory = in.directory();
  const CacheLists cache = attention.cache = in.cacheLists();
  const View queries = attention.queries = in.view(rows);
  check(queries.heads % cache.count == 0, "the query heads do not divide among the cache heads");
  attention.positions = in.records<const int32_t>(0, rows);
  const int64_t views = attention.views = in.count();
  check(views >= 1 && views <= kMaxViews, "there must be one view or two");
  const float power = in.real();
  check(power >= 1 && power <= kMaxPower && power == std::floor(power), "the power must be a whole number from 1 to 8");
  attention.power = power;
  attention.beta = in.real();
  check(attention.beta >= 0 && std::isfinite(attention.beta), "beta must be finite, and 0 or more");
  attention.kappa = in.real();
  check(attention.kappa > 0, "kappa must be more than 0");
  attention.inhibition = std::clamp(in.real(), 0.0f, 1.0f);
  check(!std::isnan(attention.inhibition), "the inhibition is not a number");
  const View output = attention.output = in.view(rows);
  check(output.heads == queries.heads && views * output.width == queries.width, "the output does not fit the queries");
  check(cache.pool.width == (views + 1) * output.width, "an entry must be a key for each view and a value");
  attention.skipped = in.perHead(rows, cache.count);
  backend_.attendThresholded(attention);
}

}  // namespace headshard
