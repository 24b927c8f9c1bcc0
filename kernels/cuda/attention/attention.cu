#include "cuda/attention/attention.h"
#include "cuda/attention/plan.cuh"

namespace headshard::cuda {
namespace {

// A block for each row that may have been split.
__global__ void mergeSplits(const __grid_constant__ Plan plan) {
  if (static_cast<int>(blockIdx.x) >= plan.counts->merges) return;
  const BlockPart row = plan.merges[blockIdx.x];
  const RowBlock block = plan.blocks[row.block];
  const int width = plan.valueWidth();
  const size_t stride = width + 1;
  const float* partials = plan.result(block, 0, row.index).values;
  float largest = kNothingSeen, sum = 0;
#pragma unroll 8
  for (int split = 0; split < block.splits; ++split) largest = fmaxf(largest, partials[split * stride + width]);
  for (int split = 0; split < block.splits; ++split) sum += expf(partials[split * stride + width] - largest);

  const RowResult result = plan.finalResult(block, row.index);
  for (int column = threadIndex(); column < width; column += threadCount()) {
    float mixed = 0;
#pragma unroll 8
    for (int split = 0; split < block.splits; ++split) {
      mixed = fmaf(expf(partials[split * stride + width] - largest), partials[split * stride + column], mixed);
    }
    result.values[column] = sum == 0 ? 0 : mixed / sum;
  }
  if (result.logSumExp && threadIndex() == 0) *result.logSumExp = largest + logf(sum);
}

// A warp for each head of each row.
__global__ void mergeHeads(PartialAttention source, PartialAttention target) {
  const int row = blockIdx.x / target.values.heads, head = blockIdx.x % target.values.heads;
  const float own = *target.logSumExp.at(row, head), other = *source.logSumExp.at(row, head);
  const float largest = fmaxf(kNothingSeen, fmaxf(own, other));
  const float ownWeight = expf(own - largest), otherWeight = expf(other - largest), sum = ownWeight + otherWeight;
  __syncwarp();
  if (sum == 0) return;
  if (laneIndex() == 0) *target.logSumExp.at(row, head) = largest + logf(sum);
  float* merged = target.values.at(row, head);
  for (int column = laneIndex(); column < target.values.width; column += kLanes) {
    merged[column] = fmaf(source.values.at(row, head)[column], otherWeight / sum, merged[column] * (ownWeight / sum));
  }
}

}  // namespace

void attend(Context& context, const Attention& attention) {
  if (attention.directory.sequenceCount == 0) return;
  const std::optional<Plan> rounded = context.exact ? std::nullopt : attendOnTensorCores(context, attention);
  const Plan plan = rounded ? *rounded : attendInFloats(context, attention);
  if (plan.mostSplits > 1)
    launch(context, mergeSplits, {plan.mostSplitRows}, {threadsFor(plan.valueWidth(), 1, 512)}, plan);
}

void merge(Context& context, const PartialAttention& source, const PartialAttention& target) {
  launch(context, mergeHeads, {int64_t{target.values.rows} * target.values.heads}, {kLanes}, source, target);
}

}  // namespace headshard::cuda
