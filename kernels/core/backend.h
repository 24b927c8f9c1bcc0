#pragma once

#include <memory>

#include "core/prefill_operations.h"
#include "core/sparse_operations.h"
#include "core/state_operations.h"

namespace headshard {

// Device memory, zeroed at first.
struct Memory {
  virtual ~Memory() = default;
  virtual std::byte* data() const = 0;
};

// One kind of device. Shapes are checked before they get here; indices held in device memory are its own to check.
class Backend {
 public:
  virtual ~Backend() = default;

  virtual std::unique_ptr<Memory> allocate(size_t bytes) = 0;
  // Lets operations work in place on host memory, which outlives the result.
  virtual std::unique_ptr<Memory> borrow(std::span<std::byte> host) = 0;
  virtual void write(std::byte* target, std::span<const std::byte> source) = 0;
  virtual void read(const std::byte* source, std::span<std::byte> target) = 0;
  virtual std::unique_ptr<Matrix> createMatrix(const MatrixShape& shape) = 0;
  virtual void fillMatrix(Matrix& matrix, int firstRow, int rowCount, const std::byte* stored, size_t rowStride) = 0;

  // Called on the queue's thread around each program.
  virtual void begin() = 0;
  virtual void finish() = 0;
  // Called on the queue's thread before it ends.
  virtual void leaveGroup() {}
  // Called from any thread to end waits for other ranks.
  virtual void abort() = 0;

  virtual void embed(const Matrix& table, int firstToken, const int32_t* tokens, float scale, const View& output) = 0;
  virtual void copy(const View& source, const View& target) = 0;
  virtual void gatherRows(const View& source, const int32_t* rows, const View& target) = 0;
  virtual void add(const View& source, const View& target) = 0;
  virtual void multiply(const View& source, const View& target) = 0;
  virtual void rmsNorm(const View& source, const View& gain, float epsilon, const View& target) = 0;
  virtual void layerNorm(const View& source, const View& gain, const View& bias, float epsilon, const View& target) = 0;
  virtual void rotaryTable(const int32_t* positions, const View& frequencies, float amplitude, const View& table) = 0;
  virtual void rotate(const View& table, bool interleaved, const View& target) = 0;
  virtual void matmul(std::span<const Product> products) = 0;
  virtual void activate(Activation activation, const View& target) = 0;
  virtual void gate(Activation activation, const View& gates, const View& target) = 0;
  virtual void append(const View& entries, const PageDirectory& directory, const CacheLists& cache) = 0;
  virtual void attend(const Attention& attention) = 0;
  virtual void merge(const PartialAttention& source, const PartialAttention& target) = 0;
  virtual void readEntries(const PageDirectory& directory, const CacheLists& cache, int firstEntry,
                           const View& target) = 0;
  virtual void readSlots(const PagePool& pool, const int32_t* slots, const View& target) = 0;
  virtual void writeSlots(const View& source, const int32_t* slots, const PagePool& pool) = 0;
  virtual void copyPages(const PageCopies& copies) = 0;
  virtual void logits(const KeyLogits& logits) = 0;
  virtual void softmax(const View& values, const PeakCounts& peaks) = 0;
  virtual void sumRows(const View& source, const View& target) = 0;
  virtual void matchNeighbours(const Matching& matching) = 0;
  virtual void mixRows(const Mixes& mixes, const View& values) = 0;
  virtual void boundRows(const View& source, const View& least, const View& most) = 0;
  virtual void chooseLargest(const LargestChoice& choice) = 0;
  virtual void poolWeights(const WeightPooling& pooling) = 0;
  virtual void scoreBlocks(const BlockScoring& scoring) = 0;
  virtual void forecast(const Forecast& forecast) = 0;
  virtual void clusterRows(const Clustering& clustering) = 0;
  virtual void chooseClusters(const ClusterChoice& choice) = 0;
  virtual void sparsify(const Sparsification& sparse) = 0;
  virtual void mixValues(const ValueMix& mix) = 0;
  virtual void attendThresholded(const ThresholdedAttention& attention) = 0;
  virtual void scoreCells(const CellScoring& cells) = 0;
  virtual void findAnchors(const AnchorScan& scan) = 0;
  virtual void weighTiles(const TileWeighing& tiles) = 0;
  virtual void screenBlocks(const Screening& screening) = 0;
  virtual void lookBack(const LookBack& look) = 0;
  virtual void deltaRule(const DeltaRule& rule) = 0;
  virtual void attendRetained(const RetainedAttention& retained) = 0;
  virtual void route(const View& logits, const float* bias, const Routing& routing, Choice* choices) = 0;
  virtual void expertMatmul(const View& input, std::span<const Matrix* const> experts, const Choice* choices,
                            const View& output) = 0;
  virtual void sumChoices(const View& values, const Choice* choices, const View& target) = 0;
  virtual void allReduce(const View& values, Reduction reduction) = 0;
  virtual void broadcast(const View& values, int root) = 0;
  virtual void allGather(const View& values, std::span<const ColumnRange> columnsByRank) = 0;
  virtual void sample(const Sampling& sampling) = 0;
};

}  // namespace headshard
