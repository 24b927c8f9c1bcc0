#include "cuda/backend.h"

#include "core/check.h"
#include "cuda/attention/attention.h"
#include "cuda/choosing.h"
#include "cuda/clusters.h"
#include "cuda/dequantize.h"
#include "cuda/entries.h"
#include "cuda/experts.h"
#include "cuda/matmul.h"
#include "cuda/matrix.h"
#include "cuda/merging.h"
#include "cuda/prefill.h"
#include "cuda/rowwise.h"
#include "cuda/sampler.h"
#include "cuda/scoring.h"
#include "cuda/sparse_weights.h"
#include "cuda/states.h"
#include "cuda/thresholded.h"

namespace headshard::cuda {
namespace {

class CudaBackend final : public Backend {
 public:
  CudaBackend(int ordinal, bool exact, const std::optional<NcclGroup::Options>& group)
      : context_(ordinal, exact, group) {}

  ~CudaBackend() override { cudaSetDevice(context_.gpu.ordinal); }

  std::unique_ptr<Memory> allocate(size_t bytes) override {
    context_.makeCurrent();
    auto memory = std::make_unique<DeviceMemory>(bytes);
    context_.transfers.zero(memory->data(), bytes);
    return memory;
  }

  std::unique_ptr<Memory> borrow(std::span<std::byte> host) override {
    context_.makeCurrent();
    return std::make_unique<RegisteredMemory>(host);
  }

  void write(std::byte* target, std::span<const std::byte> source) override {
    context_.makeCurrent();
    context_.transfers.write(target, source);
  }

  void read(const std::byte* source, std::span<std::byte> target) override {
    context_.makeCurrent();
    context_.transfers.read(source, target);
  }

  std::unique_ptr<Matrix> createMatrix(const MatrixShape& shape) override {
    context_.makeCurrent();
    return std::make_unique<DeviceMatrix>(shape, weights_, context_.transfers);
  }

  void fillMatrix(Matrix& matrix, int firstRow, int rowCount, const std::byte* stored, size_t rowStride) override {
    context_.makeCurrent();
    static_cast<DeviceMatrix&>(matrix).fill(firstRow, rowCount, stored, rowStride, context_.transfers);
  }

  void begin() override { context_.begin(); }
  void finish() override { context_.finish(); }

  void leaveGroup() override {
    if (group_) group_->leave();
  }

  void abort() override {
    if (group_) group_->interrupt();
  }

  void embed(const Matrix& table, int firstToken, const int32_t* tokens, float scale, const View& output) override {
    cuda::embed(context_, weightsOf(table), firstToken, tokens, scale, output);
  }

  void copy(const View& source, const View& target) override { cuda::copy(context_, source, target); }

  void gatherRows(const View& source, const int32_t* rows, const View& target) override {
    cuda::gatherRows(context_, source, rows, target);
  }

  void add(const View& source, const View& target) override { cuda::add(context_, source, target); }

  void multiply(const View& source, const View& target) override { cuda::multiply(context_, source, target); }

  void rmsNorm(const View& source, const View& gain, float epsilon, const View& target) override {
    cuda::rmsNorm(context_, source, gain, epsilon, target);
  }

  void layerNorm(const View& source, const View& gain, const View& bias, float epsilon, const View& target) override {
    cuda::layerNorm(context_, source, gain, bias, epsilon, target);
  }

  void rotaryTable(const int32_t* positions, const View& frequencies, float amplitude, const View& table) override {
    cuda::rotaryTable(context_, positions, frequencies, amplitude, table);
  }

  void rotate(const View& table, bool interleaved, const View& target) override {
    cuda::rotate(context_, table, interleaved, target);
  }

  void matmul(std::span<const Product> products) override { matmul_.run(products); }

  void activate(Activation activation, const View& target) override { cuda::activate(context_, activation, target); }

  void gate(Activation activation, const View& gates, const View& target) override {
    cuda::gate(context_, activation, gates, target);
  }

  void append(const View& entries, const PageDirectory& directory, const CacheLists& cache) override {
    cuda::append(context_, entries, directory, cache);
  }

  void attend(const Attention& attention) override { cuda::attend(context_, attention); }

  void merge(const PartialAttention& source, const PartialAttention& target) override {
    cuda::merge(context_, source, target);
  }

  void readEntries(const PageDirectory& directory, const CacheLists& cache, int firstEntry,
                   const View& target) override {
    cuda::readEntries(context_, directory, cache, firstEntry, target);
  }

  void readSlots(const PagePool& pool, const int32_t* slots, const View& target) override {
    cuda::readSlots(context_, pool, slots, target);
  }

  void writeSlots(const View& source, const int32_t* slots, const PagePool& pool) override {
    cuda::writeSlots(context_, source, slots, pool);
  }

  void copyPages(const PageCopies& copies) override { cuda::copyPages(context_, copies); }

  void logits(const KeyLogits& logits) override { cuda::logits(context_, logits); }

  void softmax(const View& values, const PeakCounts& peaks) override { cuda::softmax(context_, values, peaks); }

  void sumRows(const View& source, const View& target) override { cuda::sumRows(context_, source, target); }

  void matchNeighbours(const Matching& matching) override { cuda::matchNeighbours(context_, matching); }

  void mixRows(const Mixes& mixes, const View& values) override { cuda::mixRows(context_, mixes, values); }

  void boundRows(const View& source, const View& least, const View& most) override {
    cuda::boundRows(context_, source, least, most);
  }

  void chooseLargest(const LargestChoice& choice) override { cuda::chooseLargest(context_, choice); }

  void poolWeights(const WeightPooling& pooling) override { cuda::poolWeights(context_, pooling); }

  void scoreBlocks(const BlockScoring& scoring) override { cuda::scoreBlocks(context_, scoring); }

  void forecast(const Forecast& forecast) override { cuda::forecast(context_, forecast); }

  void clusterRows(const Clustering& clustering) override { cuda::clusterRows(context_, clustering); }

  void chooseClusters(const ClusterChoice& choice) override { cuda::chooseClusters(context_, choice); }

  void sparsify(const Sparsification& sparse) override { cuda::sparsify(context_, sparse); }

  void mixValues(const ValueMix& mix) override { cuda::mixValues(context_, mix); }

  void attendThresholded(const ThresholdedAttention& attention) override {
    cuda::attendThresholded(context_, attention);
  }

  void scoreCells(const CellScoring& cells) override { cuda::scoreCells(context_, cells); }

  void findAnchors(const AnchorScan& scan) override { cuda::findAnchors(context_, scan); }

  void weighTiles(const TileWeighing& tiles) override { cuda::weighTiles(context_, tiles); }

  void screenBlocks(const Screening& screening) override { cuda::screenBlocks(context_, screening); }

  void lookBack(const LookBack& look) override { cuda::lookBack(context_, look); }

  void deltaRule(const DeltaRule& rule) override { cuda::deltaRule(context_, rule); }

  void attendRetained(const RetainedAttention& retained) override { cuda::attendRetained(context_, retained); }

  void route(const View& logits, const float* bias, const Routing& routing, Choice* choices) override {
    cuda::route(context_, logits, bias, routing, choices);
  }

  void expertMatmul(const View& input, std::span<const Matrix* const> experts, const Choice* choices,
                    const View& output) override {
    matmul_.runExperts(input, experts, choices, output);
  }

  void sumChoices(const View& values, const Choice* choices, const View& target) override {
    cuda::sumChoices(context_, values, choices, target);
  }

  void allReduce(const View& values, Reduction reduction) override {
    if (group_) group_->allReduce(values.data, values.rows * values.rowStride, reduction, context_.enqueue());
  }

  void broadcast(const View& values, int root) override {
    if (group_) group_->broadcast(values.data, values.rows * values.rowStride, root, context_.enqueue());
  }

  // NCCL gathers equal, contiguous parts, so each rank's columns travel in a part as large as the widest.
  void allGather(const View& values, std::span<const ColumnRange> columnsByRank) override {
    if (!group_) return;
    check(columnsByRank.size() == static_cast<size_t>(group_->rankCount()), "each rank needs a range of columns");
    size_t widest = 0;
    for (const ColumnRange& columns : columnsByRank) widest = std::max<size_t>(widest, columns.count);
    if (widest == 0) return;
    const size_t partValues = widest * values.rows;
    float* parts = context_.leaseScratch().take<float>(partValues * columnsByRank.size());
    const auto move = [&](int rank) {
      const auto [start, count] = columnsByRank[rank];
      if (count == 0) return;
      const View spread{values.data + start, values.rowStride, 0, values.rows, 1, count};
      const View packed{parts + rank * partValues, widest, 0, values.rows, 1, count};
      rank == group_->rank() ? copy(spread, packed) : copy(packed, spread);
    };
    move(group_->rank());
    group_->allGather(parts, partValues, context_.enqueue());
    for (int rank = 0; rank < group_->rankCount(); ++rank) {
      if (rank != group_->rank()) move(rank);
    }
  }

  void sample(const Sampling& sampling) override { cuda::sample(context_, sampling); }

 private:
  Context context_;
  std::optional<NcclGroup>& group_ = context_.group;
  WeightArena weights_;
  Matmul matmul_{context_};
};

}  // namespace

std::unique_ptr<Backend> openBackend(int ordinal, bool exact, const std::optional<NcclGroup::Options>& group) {
  return std::make_unique<CudaBackend>(ordinal, exact, group);
}

}  // namespace headshard::cuda
