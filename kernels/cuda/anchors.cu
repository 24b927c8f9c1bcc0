#include <cfloat>

#include "cuda/prefill.h"
#include "cuda/prompt.cuh"

namespace headshard::cuda {
namespace {

// The same for any prompt, so that sums do not depend on its length.
constexpr int kWeighingThreads = 128;

// Sums go column by column and are not fused, as on the CPU.
template <class Row>
__device__ bool beginsRun(const Row& row, const Row& anchor, int width, float cosine) {
  float product = 0, squares = 0, anchorSquares = 0;
  for (int column = 0; column < width; ++column) {
    const float value = row[column], anchorValue = anchor[column];
    product += __fmul_rn(value, anchorValue);
    squares += __fmul_rn(value, value);
    anchorSquares += __fmul_rn(anchorValue, anchorValue);
  }
  const float norms = sqrtf(squares * anchorSquares);
  return norms == 0 || !(product / norms >= cosine);
}

// The lanes of a warp each try one of the next rows, and the first that differs becomes the anchor.
template <class RowAt>
__device__ void scanSegment(const RowAt& rowAt, EntryRange segment, int forced, int width, float cosine, float* runs) {
  int anchor = segment.begin;
  for (int next = anchor + 1; anchor < segment.end;) {
    const int row = next + laneIndex();
    const bool begins = row >= segment.end || row < forced || beginsRun(rowAt(row), rowAt(anchor), width, cosine);
    const int merged = reduceLanes(begins ? laneIndex() : kLanes, [](int left, int right) { return min(left, right); });
    if (laneIndex() < merged) runs[row] = 0;
    next += merged;
    if (merged == kLanes) continue;
    if (laneIndex() == 0) runs[anchor] = next - anchor;
    anchor = next++;
  }
}

// A warp for each segment of each list.
__global__ void scanKeys(const __grid_constant__ AnchorScan scan, DirectoryReader directory) {
  const Prompt& prompt = scan.prompt;
  const int list = blockIdx.x % prompt.lists(), begin = scan.first + blockIdx.x / prompt.lists() * scan.rule.segment;
  PromptKeys keys(prompt, directory);
  if (!keys.open(prompt.firstHeadOf(list), scan.grid()) || begin >= keys.length) return;
  scanSegment(keys, {begin, min(begin + scan.rule.segment, keys.length)}, scan.forced, prompt.width(), scan.rule.cosine,
              scan.runs.at(0, list));
}

// Of a query's logits with the anchors among some entries.
__device__ float logSumAnchors(const TileWeighing& tiles, const PromptQuery& query, const PromptKeys& keys,
                               const float* runs, EntryRange entries) {
  float largest = -FLT_MAX, sum = 0;
  for (int entry = entries.begin; entry < entries.end; ++entry) {
    if (!(runs[entry] > 0)) continue;
    const float logit = dotRows(query, keys(entry), tiles.prompt.width()) * tiles.prompt.scale;
    const float next = fmaxf(largest, logit);
    sum = sum * expf(largest - next) + (tiles.counted ? runs[entry] : 1) * expf(logit - next);
    largest = next;
  }
  return largest + logf(sum);
}

// A block takes one head of a tile of rows, one anchor after another. Its threads share the tiles of entries.
__global__ void weighAnchors(const __grid_constant__ TileWeighing tiles, DirectoryReader directory, float* allRuns,
                             float* allLogSums) {
  const Prompt& prompt = tiles.prompt;
  const int segment = tiles.rule.segment, rowTile = blockIdx.x / prompt.heads(), head = blockIdx.x % prompt.heads();
  PromptKeys keys(prompt, directory);
  if (!keys.open(head, tiles.grid())) return;
  if (!require(keys.length <= tiles.runs.width, directory.faults, Fault::TooFewColumns)) return;
  const EntryRange rows{rowTile * segment, min((rowTile + 1) * segment, prompt.rows())};
  const auto queryAt = [&](int row) { return PromptQuery(prompt, row, head); };
  float* runs = allRuns + static_cast<size_t>(head) * prompt.rows();
  if (warpIndex() == 0) scanSegment(queryAt, rows, 0, prompt.width(), tiles.rule.cosine, runs);
  __syncthreads();

  const auto weightOf = [&](int row) { return tiles.counted ? runs[row] : fminf(runs[row], 1); };
  float weights = 0;
  for (int row = rows.begin; row < rows.end; ++row) weights += weightOf(row);
  float* target = tiles.target.at(rowTile, head);
  float* logSums = allLogSums + static_cast<size_t>(blockIdx.x) * tiles.target.width;
  for (int tile = threadIndex(); tile < divideUp(keys.length, segment); tile += threadCount()) target[tile] = 0;
  for (int row = rows.begin; row < rows.end; ++row) {
    if (runs[row] == 0) continue;
    const int end = keys.firstPosition() + row + 1, seen = divideUp(end, segment);
    float largest = -FLT_MAX, sum = 0;
    for (int tile = threadIndex(); tile < seen; tile += threadCount()) {
      logSums[tile] = logSumAnchors(tiles, queryAt(row), keys, tiles.runs.at(0, prompt.listOf(0, head)),
                                    {tile * segment, min((tile + 1) * segment, end)});
      largest = fmaxf(largest, logSums[tile]);
    }
    largest = reduceBlock(largest, Largest{});
    for (int tile = threadIndex(); tile < seen; tile += threadCount()) sum += expf(logSums[tile] - largest);
    sum = reduceBlock(sum, Sum{});
    for (int tile = threadIndex(); sum != 0 && tile < seen; tile += threadCount())
      target[tile] += expf(logSums[tile] - largest) / sum * (weightOf(row) / weights);
  }
}

}  // namespace

void findAnchors(Context& context, const AnchorScan& scan) {
  const DirectoryReader directory(scan.prompt.directory, scan.prompt.rows(), context.faults("findAnchors"));
  const int64_t segments = divideUp<int64_t>(std::max(scan.runs.width - scan.first, 1), scan.rule.segment);
  launch(context, scanKeys, {segments * scan.prompt.lists()}, {kLanes}, scan, directory);
}

void weighTiles(Context& context, const TileWeighing& tiles) {
  const View& target = tiles.target;
  const DirectoryReader directory(tiles.prompt.directory, tiles.prompt.rows(), context.faults("weighTiles"));
  const int64_t blocks = int64_t{target.rows} * target.heads;
  Scratch::Lease scratch = context.leaseScratch();
  float* runs = scratch.take<float>(static_cast<size_t>(target.heads) * tiles.prompt.rows());
  float* logSums = scratch.take<float>(blocks * target.width);
  launch(context, weighAnchors, {blocks}, {kWeighingThreads, kReductionBytes}, tiles, directory, runs, logSums);
}

}  // namespace headshard::cuda
