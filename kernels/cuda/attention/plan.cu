#include <bit>

#include "cuda/attention/plan.cuh"

namespace headshard::cuda {
namespace {

// A longer chunk has enough rows to keep the GPU busy without splitting its entries.
constexpr int kMostTokensToSplit = 32;
constexpr int kMostSplits = 64;
// A batch that would need more than this for its splits' results is large enough to do with fewer.
constexpr size_t kMostPartialValues = 16 << 20;
// Splits start at fixed sizes, so that a token does not depend on the rest of the batch. They are longer for a large
// group, whose results would otherwise be as many bytes as the entries.
constexpr int kSmallGroup = 16;
constexpr int kSmallGroupSplitEntries = 256;
constexpr int kLargeGroupSplitEntries = 1024;
constexpr int kThreads = 64;

__device__ bool findLists(const Plan& plan, const SequenceRecord& sequence, RowBlock& block) {
  const CacheLists& cache = plan.attention.values.cache;
  ListRecord list;
  if (!plan.directory.readList(sequence, cache, block.cacheHead, list)) return false;
  block.length = list.length;
  block.biasedEntries = plan.attention.bias.data ? min(list.biasedEntries, list.length) : 0;
  block.pagesOffsets[0] = list.pagesOffset;
#pragma unroll
  for (int part = 0; part < kMaxKeyParts; ++part) {
    if (part >= plan.attention.keyPartCount) break;
    const CacheLists& keys = plan.attention.keyParts[part].keys.cache;
    if (!plan.directory.readList(sequence, keys, block.cacheHead / (cache.count / keys.count), list)) return false;
    if (!require(list.length == block.length, plan.directory.faults, Fault::UnequalLengths)) return false;
    block.pagesOffsets[1 + part] = list.pagesOffset;
  }
  return true;
}

__device__ bool findVisible(const Plan& plan, RowBlock& block) {
  EntryRange all{block.length, 0};
  const int lastToken = plan.queryRow(block, block.rowCount - 1).token;
  for (int token = plan.queryRow(block, 0).token; token <= lastToken; ++token) {
    RowRecord row;
    if (!plan.directory.readRow(token, row)) return false;
    const EntryRange own = visibleTo(row, block.length);
    if (own.begin < own.end) all = {min(all.begin, own.begin), max(all.end, own.end)};
  }
  block.visible = {min(all.begin, all.end), all.end};
  return true;
}

__device__ void chooseSplits(const Plan& plan, int tokens, RowBlock& block) {
  const int shortest = plan.group <= kSmallGroup ? kSmallGroupSplitEntries : kLargeGroupSplitEntries;
  for (block.splitEntries = tokens <= kMostTokensToSplit ? shortest : kMostEntries;; block.splitEntries *= 2) {
    block.splits = max(block.visible.end - 1, 0) / block.splitEntries - block.visible.begin / block.splitEntries + 1;
    if (block.splits <= plan.mostSplits) return;
  }
}

// A thread for each block that there could be. Sequence s has those from its first row's block plus s on, which
// always leaves it enough, and can be found without adding up the sequences before it.
__global__ void planTasks(const __grid_constant__ Plan plan) {
  plan.directory.checkSequences();
  // Last rows first: they see the most, and short tasks are the best to end on.
  const int index = plan.mostBlocks - 1 - static_cast<int>(blockIdx.x * kThreads + threadIdx.x);
  if (index < 0) return;
  const int cacheHeads = plan.attention.values.cache.count, place = index / cacheHeads;
  const auto startOf = [&](int sequence, int64_t firstRow) {
    return (firstRow * plan.group >> plan.blockShift) + sequence;
  };
  const int found = plan.directory.findSequence(place, startOf);
  SequenceRecord sequence;
  if (!plan.directory.readSequence(found, sequence)) return;
  const int64_t firstRow = (place - startOf(found, sequence.firstRow)) * (1 << plan.blockShift);
  const int rows = sequence.rowCount * plan.group;
  if (firstRow < 0 || firstRow >= rows) return;

  RowBlock block{};
  block.firstToken = sequence.firstRow;
  block.cacheHead = index % cacheHeads;
  block.firstRow = firstRow;
  block.rowCount = min(1 << plan.blockShift, rows - block.firstRow);
  if (!findLists(plan, sequence, block) || !findVisible(plan, block)) return;
  chooseSplits(plan, sequence.rowCount, block);
  if (block.splits > 1) {
    const unsigned long long partials = block.rowCount * block.splits;
    const unsigned long long first = atomicAdd(&plan.counts->partials, partials);
    // Only sequences that overlap can need more.
    if (!require(first + partials <= plan.mostPartials(), plan.directory.faults, Fault::SequencesOutOfOrder)) return;
    block.firstPartial = first;
    BlockPart* merges = plan.merges + atomicAdd(&plan.counts->merges, block.rowCount);
    for (int row = 0; row < block.rowCount; ++row) merges[row] = {index, row};
  }
  plan.blocks[index] = block;
  BlockPart* tasks = plan.tasks + atomicAdd(&plan.counts->tasks, block.splits);
  for (int split = 0; split < block.splits; ++split) tasks[split] = {index, split};
}

}  // namespace

Plan planAttention(Context& context, const Attention& attention, int blockRows) {
  const View& output = attention.output.values;
  const int64_t sequences = attention.directory.sequenceCount, cacheHeads = attention.values.cache.count;
  const int group = output.heads / cacheHeads;
  check((output.rows + sequences) * output.heads <= INT_MAX / kMostSplits, "the shape is too large for the GPU");
  const int splitRows = std::min<int64_t>(output.rows, sequences * kMostTokensToSplit) * output.heads;
  const size_t partialValues = output.width + size_t{1};
  Plan plan{attention,
            DirectoryReader(attention.directory, output.rows, context.faults("attend")),
            group,
            std::countr_zero<unsigned>(blockRows),
            static_cast<int>((output.rows * group / blockRows + sequences) * cacheHeads),
            static_cast<int>(std::clamp<size_t>(kMostPartialValues / (splitRows * partialValues), 1, kMostSplits)),
            splitRows};

  Scratch::Lease scratch = context.leaseScratch();
  const size_t partials = plan.mostSplits > 1 ? plan.mostPartials() : 0;
  plan.partials = scratch.take<float>(partials * partialValues);
  plan.merges = scratch.take<BlockPart>(partials / 2);
  plan.tasks = scratch.take<BlockPart>(plan.mostTasks());
  plan.blocks = scratch.take<RowBlock>(plan.mostBlocks);
  plan.counts = scratch.take<PlanCounts>(1);
  checkCuda(cudaMemsetAsync(plan.counts, 0, sizeof(PlanCounts), context.enqueue()));
  launch(context, planTasks, {divideUp(plan.mostBlocks, kThreads)}, {kThreads}, plan);
  return plan;
}

}  // namespace headshard::cuda
