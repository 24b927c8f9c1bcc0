#include "cpu/backend.h"

#include <cmath>

#include "cpu/attention.h"
#include "cpu/choosing.h"
#include "cpu/clusters.h"
#include "cpu/entries.h"
#include "cpu/experts.h"
#include "cpu/matmul.h"
#include "cpu/merging.h"
#include "cpu/prefill.h"
#include "cpu/recurrence.h"
#include "cpu/retained.h"
#include "cpu/sampler.h"
#include "cpu/scoring.h"
#include "cpu/sparse_weights.h"
#include "cpu/thresholded.h"

namespace headshard::cpu {
namespace {

constexpr size_t kHugePagesFrom = 32 << 20;
// A sine and a cosine cost about as much as this many values of the other row operations.
constexpr int kTrigonometryCost = 32;

class CpuBackend final : public Backend {
 public:
  CpuBackend(const Form& form, int threads, bool exact, bool invariant, std::unique_ptr<Collectives> collectives)
      : context_(form, threads, exact, invariant), collectives_(std::move(collectives)) {}

  std::unique_ptr<Memory> allocate(size_t bytes) override {
    using Pages = MappedMemory::Pages;
    return std::make_unique<MappedMemory>(bytes, bytes >= kHugePagesFrom ? Pages::Huge : Pages::Small);
  }

  std::unique_ptr<Memory> borrow(std::span<std::byte> host) override {
    return std::make_unique<BorrowedMemory>(host.data());
  }

  void write(std::byte* target, std::span<const std::byte> source) override {
    std::copy(source.begin(), source.end(), target);
  }

  void read(const std::byte* source, std::span<std::byte> target) override {
    std::copy_n(source, target.size(), target.begin());
  }

  std::unique_ptr<Matrix> createMatrix(const MatrixShape& shape) override {
    return std::make_unique<PackedMatrix>(shape, weights_);
  }

  void fillMatrix(Matrix& matrix, int firstRow, int rowCount, const std::byte* stored, size_t rowStride) override {
    static_cast<PackedMatrix&>(matrix).fill(firstRow, rowCount, reinterpret_cast<const uint8_t*>(stored), rowStride);
  }

  void begin() override { context_.pool.wake(); }
  void finish() override { context_.pool.rest(); }

  void abort() override {
    if (collectives_) collectives_->abort();
  }

  void embed(const Matrix& table, int firstToken, const int32_t* tokens, float scale, const View& output) override {
    const PackedMatrix& packed = static_cast<const PackedMatrix&>(table);
    context_.reserveThreadScratch(sizeof(float) * kBlockColumns * packed.panels.blocks);
    context_.forEachRow(output.rows, output.width, [&](int row, int thread) {
      const int64_t index = int64_t{tokens[row]} - firstToken;
      std::fill_n(output.at(row), output.width, 0.0f);
      if (index < 0 || index >= table.shape.rows) return;
      float* padded = reinterpret_cast<float*>(context_.threadScratch(thread));
      form_.readRow(packed.panels, index, padded);
      form_.addScaled(padded + packed.leadingColumns, scale, output.width, output.at(row));
    });
  }

  void copy(const View& source, const View& target) override {
    forEachHead(target,
                [&](int row, int head) { std::copy_n(source.at(row, head), target.width, target.at(row, head)); });
  }

  void gatherRows(const View& source, const int32_t* rows, const View& target) override {
    for (int row = 0; row < target.rows; ++row) check(rows[row] >= 0 && rows[row] < source.rows, "no such row");
    forEachHead(target, [&](int row, int) { std::copy_n(source.at(rows[row]), target.width, target.at(row)); });
  }

  void add(const View& source, const View& target) override {
    forEachHead(target, [&](int row, int head) {
      form_.addScaled(source.at(row, head), 1, target.width, target.at(row, head));
    });
  }

  void multiply(const View& source, const View& target) override {
    forEachHead(target, [&](int row, int head) {
      form_.multiply(source.at(row, head), source.width, target.width, target.at(row, head));
    });
  }

  void rmsNorm(const View& source, const View& gain, float epsilon, const View& target) override {
    forEachHead(target, [&](int row, int head) {
      form_.rmsNorm(source.at(row, head), gain.at(row, head), epsilon, target.width, target.at(row, head));
    });
  }

  void layerNorm(const View& source, const View& gain, const View& bias, float epsilon, const View& target) override {
    forEachHead(target, [&](int row, int head) {
      form_.layerNorm(source.at(row, head), gain.at(row, head), bias.at(row, head), epsilon, target.width,
                      target.at(row, head));
    });
  }

  void rotaryTable(const int32_t* positions, const View& frequencies, float amplitude, const View& table) override {
    const int pairs = frequencies.width;
    context_.forEachRow(table.rows, table.heads * pairs * kTrigonometryCost, [&](int row, int) {
      for (int head = 0; head < table.heads; ++head) {
        for (int pair = 0; pair < pairs; ++pair) {
          // A float product, as in training: at long positions its rounding is part of the model.
          const float angle = static_cast<float>(positions[row]) * frequencies.at(0, head)[pair];
          table.at(row, head)[pair] = amplitude * std::cos(angle);
          table.at(row, head)[pairs + pair] = amplitude * std::sin(angle);
        }
      }
    });
  }

  void rotate(const View& table, bool interleaved, const View& target) override {
    const int group = target.heads / table.heads;
    forEachHead(target, [&](int row, int head) {
      form_.rotate(table.at(row, head / group), interleaved, target.width, target.at(row, head));
    });
  }

  void matmul(std::span<const Product> products) override { matmul_.run(products); }

  void activate(Activation activation, const View& target) override {
    forEachHead(target, [&](int row, int head) { form_.activate(activation, target.width, target.at(row, head)); });
  }

  void gate(Activation activation, const View& gates, const View& target) override {
    forEachHead(target, [&](int row, int head) {
      form_.gate(activation, gates.at(row, head), target.width, target.at(row, head));
    });
  }

  void append(const View& entries, const PageDirectory& directory, const CacheLists& cache) override {
    entries_.append(entries, directory, cache);
  }

  void attend(const Attention& attention) override { attention_.attend(attention); }

  void merge(const PartialAttention& source, const PartialAttention& target) override {
    attention_.merge(source, target);
  }

  void readEntries(const PageDirectory& directory, const CacheLists& cache, int firstEntry,
                   const View& target) override {
    entries_.read(directory, cache, firstEntry, target);
  }

  void readSlots(const PagePool& pool, const int32_t* slots, const View& target) override {
    entries_.readSlots(pool, slots, target);
  }

  void writeSlots(const View& source, const int32_t* slots, const PagePool& pool) override {
    entries_.writeSlots(source, slots, pool);
  }

  void copyPages(const PageCopies& copies) override { entries_.copyPages(copies); }

  void logits(const KeyLogits& logits) override { scoring_.logits(logits); }

  void softmax(const View& values, const PeakCounts& peaks) override { scoring_.softmax(values, peaks); }

  void sumRows(const View& source, const View& target) override { scoring_.sumRows(source, target); }

  void matchNeighbours(const Matching& matching) override { cpu::matchNeighbours(context_, matching); }

  void mixRows(const Mixes& mixes, const View& values) override { cpu::mixRows(context_, mixes, values); }

  void boundRows(const View& source, const View& least, const View& most) override {
    cpu::boundRows(context_, source, least, most);
  }

  void chooseLargest(const LargestChoice& choice) override { cpu::chooseLargest(context_, choice); }

  void poolWeights(const WeightPooling& pooling) override { cpu::poolWeights(context_, pooling); }

  void scoreBlocks(const BlockScoring& scoring) override { cpu::scoreBlocks(context_, scoring); }

  void forecast(const Forecast& forecast) override { cpu::forecast(context_, forecast); }

  void clusterRows(const Clustering& clustering) override { cpu::clusterRows(context_, clustering); }

  void chooseClusters(const ClusterChoice& choice) override { cpu::chooseClusters(context_, choice); }

  void sparsify(const Sparsification& sparse) override { cpu::sparsify(context_, sparse); }

  void mixValues(const ValueMix& mix) override { cpu::mixValues(context_, mix); }

  void attendThresholded(const ThresholdedAttention& attention) override { thresholded_.attend(attention); }

  void scoreCells(const CellScoring& cells) override { estimates_.scoreCells(cells); }

  void findAnchors(const AnchorScan& scan) override { estimates_.findAnchors(scan); }

  void weighTiles(const TileWeighing& tiles) override { estimates_.weighTiles(tiles); }

  void screenBlocks(const Screening& screening) override { estimates_.screenBlocks(screening); }

  void lookBack(const LookBack& look) override { cpu::lookBack(context_, look); }

  void deltaRule(const DeltaRule& rule) override { cpu::deltaRule(context_, rule); }

  void attendRetained(const RetainedAttention& retained) override { cpu::attendRetained(context_, retained); }

  void route(const View& logits, const float* bias, const Routing& routing, Choice* choices) override {
    experts_.route(logits, bias, routing, choices);
  }

  void expertMatmul(const View& input, std::span<const Matrix* const> experts, const Choice* choices,
                    const View& output) override {
    experts_.multiply(input, experts, choices, output);
  }

  void sumChoices(const View& values, const Choice* choices, const View& target) override {
    experts_.sum(values, choices, target);
  }

  void allReduce(const View& values, Reduction reduction) override {
    if (collectives_) collectives_->allReduce({values.data, values.rows * values.rowStride}, reduction);
  }

  void broadcast(const View& values, int root) override {
    if (collectives_) collectives_->broadcast({values.data, values.rows * values.rowStride}, root);
  }

  void allGather(const View& values, std::span<const ColumnRange> columnsByRank) override {
    if (collectives_) collectives_->allGather(values, columnsByRank);
  }

  void sample(const Sampling& sampling) override { cpu::sample(context_, sampling); }

 private:
  template <class Visit>
  void forEachHead(const View& view, const Visit& visit) {
    context_.forEachRow(view.rows, static_cast<size_t>(view.heads) * view.width, [&](int row, int) {
      for (int head = 0; head < view.heads; ++head) visit(row, head);
    });
  }

  Context context_;
  const Form& form_ = context_.form;
  std::unique_ptr<Collectives> collectives_;
  WeightArena weights_;
  Matmul matmul_{context_};
  PagedAttention attention_{context_};
  Entries entries_{context_};
  Scoring scoring_{context_};
  ThresholdedScan thresholded_{context_};
  PrefillEstimates estimates_{context_};
  Experts experts_{context_, matmul_};
};

}  // namespace

std::unique_ptr<Backend> openBackend(const Form& form, int threads, bool exact, bool invariant,
                                     std::unique_ptr<Collectives> collectives) {
  check(threads >= 1 && threads <= ThreadPool::kMostThreads, "the thread count must be from 1 to 1024");
  return std::make_unique<CpuBackend>(form, threads, exact, invariant, std::move(collectives));
}

}  // namespace headshard::cpu
