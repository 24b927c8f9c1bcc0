// The entries of Form, as this instruction set implements them.
#pragma once

#include "cpu/form.h"
#include "cpu/vector/math.h"

namespace headshard::cpu::HEADSHARD_FORM {

// Vectors of query rows that attendManyRows takes at once.
inline constexpr int kRowVectors = 3;

void prepareInput(InputKind kind, const float* values, int count, int leadingZeros, int blocks, size_t blockStride,
                  std::byte* target);
void multiplyIntegers(const MatmulTask& task);
void multiplyFloats(const MatmulTask& task);
void readRow(const Panels& panels, int row, float* target);
void attendFewRows(const AttentionTask& task);
void attendFewAsMany(const AttentionTask& task);
void attendManyRows(const AttentionTask& task);
void logits(const LogitsTask& task);
// What `logits` does for all but a few rows.
void tiledLogits(const LogitsTask& task);
void matchChunk(const Matching& matching, int firstItem, std::byte* scratch);
void assignTile(const Clustering& clustering, int firstRow, const float* centroids, const float* halfSquares,
                std::byte* scratch);
void poolPages(const View& weights, int pageEntries, float* target);
void forecast(const Forecast& forecast, const ForecastTile& tile, std::byte* scratch);
const int32_t* selectLargest(const float* values, int count, int wanted, bool laterWinsTies, std::byte* scratch);
void sparsifyRow(const Sparsification& sparse, int row, int head, std::byte* scratch);
void mixRow(const MixTask& task);
int weighSurvivors(const ThresholdedAttention& attention, float threshold, const float* inhibitory, int count,
                   float* scores, int32_t* weighed);
void deltaBand(const DeltaRule& rule, const RunRecord& run, int head, int band);
void scoreCells(const CellScoring& cells, const HeadGroup& group, int firstCell, const CellSpace& space);
void findAnchors(const AnchorScan& scan, const HeadGroup& group, int firstEntry, const ScanSpace& space);
void weighTiles(const TileWeighing& tiles, const HeadGroup& group, int firstTile, int endTile, const TileSpace& space);
void quantizeQueries(const Screening& screening, const ScreenedQueries& queries, int unit);
void screenKeys(const Screening& screening, const ScreenedQueries& queries, int firstBlock, int blocks,
                const ScreenSpace& space);
void addScaled(const float* source, float factor, int count, float* target);
void multiply(const float* factors, int factorCount, int count, float* target);
void rmsNorm(const float* source, const float* gain, float epsilon, int count, float* target);
void layerNorm(const float* source, const float* gain, const float* bias, float epsilon, int count, float* target);
void rotate(const float* table, bool interleaved, int count, float* target);
void activate(Activation activation, int count, float* target);
void gate(Activation activation, const float* gates, int count, float* target);
void storeEntry(const float* source, const PagePool& pool, std::byte* slot);
void loadEntry(const std::byte* slot, const PagePool& pool, float* target);
int argmax(const float* values, int count);
double exponentiate(const float* values, float shift, float factor, int count, float* target);
int softmax(float* values, int count, float margin);
void stream(const std::byte* data, size_t bytes);
double spin(int rounds);

}  // namespace headshard::cpu::HEADSHARD_FORM
