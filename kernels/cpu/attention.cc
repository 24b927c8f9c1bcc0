#include "cpu/attention.h"

#include <cmath>

namespace headshard::cpu {
namespace {

// Fixed sizes, so that a decoded token does not depend on the thread count or on the rest of the batch.
constexpr int kSmallGroupSplitEntries = 512;
constexpr int kLargeGroupSplitEntries = 1024;
constexpr int kSmallGroup = 4;
// Up to here a chunk is treated as decoding, so that drafted tokens get the same bits as they would one at a time.
constexpr int kMostDecodeTokens = 8;
// Longer chunks with more blocks than this among them keep the threads busy without splitting their entries.
constexpr int kMostBlocksToSplit = 4;
constexpr int kRowAlignment = 8;
// Below every log-sum-exp but that of no entries, which is minus infinity.
constexpr float kNothingSeen = -1e30f;

int groupSize(const Attention& attention) { return attention.output.values.heads / attention.values.cache.count; }

// A split's result for one row: the output, then its log-sum-exp.
size_t partialWidth(const Attention& attention) { return attention.values.columns.count + 1; }

}  // namespace

PagedAttention::Block PagedAttention::findLists(const Attention& attention, const DirectoryReader& directory,
                                                const SequenceRecord& sequence, int head) {
  const CacheLists& cache = attention.values.cache;
  const DirectoryReader::List values = directory.list(sequence, cache, head);
  Block block{};
  block.length = values.length;
  block.releasedEntries = values.releasedEntries;
  block.valuePages = values.pages.data();
  block.firstToken = sequence.firstRow;
  block.cacheHead = head;
  if (attention.bias.data) {
    block.biasedEntries = values.biasedEntries;
    directory.checkPages(values.pages.first(divideUp<int64_t>(values.biasedEntries, cache.pool.pageEntries)),
                         attention.bias);
  }
  for (int part = 0; part < attention.keyPartCount; ++part) {
    const CacheLists& lists = attention.keyParts[part].keys.cache;
    const DirectoryReader::List keys = directory.list(sequence, lists, head / (cache.count / lists.count));
    check(keys.length == values.length, "a head's keys and values differ in length");
    block.keyPages[part] = keys.pages.data();
  }
  return block;
}

const AttentionKernel& PagedAttention::kernelFor(int tokens, int group) const {
  const Form& form = context_.form;
  if (context_.invariant) {
    if (!context_.exact && form.bfloats) return form.bfloats->attention;
    return tokens * group >= form.manyRowsFrom ? form.attendManyRows : form.attendFewAsMany;
  }
  const int rows = tokens <= kMostDecodeTokens ? group : tokens * group;
  if (form.bfloats && rows >= form.bfloats->attentionFromRows) return form.bfloats->attention;
  return rows >= form.manyRowsFrom ? form.attendManyRows : form.attendFewRows;
}

void PagedAttention::cutEntries(Block& block, bool decoding, int group) const {
  block.origin = block.begin;
  block.splitEntries = kLargeGroupSplitEntries;
  if (!context_.invariant) {
    if (decoding && group <= kSmallGroup) block.splitEntries = kSmallGroupSplitEntries;
    if (!block.shared) block.splitEntries = std::max(block.end - block.begin, 1);
  } else if (block.begin < block.end) {
    // Tiles and splits start at fixed places of the sequence. One that a row does not see leaves its bits as they are.
    const unsigned place = static_cast<unsigned>(block.begin) + (block.biasedEntries ? 0 : block.releasedEntries);
    block.origin -= static_cast<int>(place % kLargeGroupSplitEntries);
    block.begin -= static_cast<int>(place % kMaxTileEntries);
  }
  block.splits = block.unfinishedSplits = divideUp(std::max(block.end - block.origin, 1), block.splitEntries);
}

size_t PagedAttention::plan(const Attention& attention, const DirectoryReader& directory) {
  const int group = groupSize(attention);
  blocks_.clear();
  tasks_.clear();
  ownPartialValues_ = 0;
  size_t partialValues = 0;
  int64_t longRows = 0;
  for (const SequenceRecord& sequence : directory.sequences()) {
    if (sequence.rowCount > kMostDecodeTokens) longRows += int64_t{sequence.rowCount} * group;
  }
  for (const SequenceRecord& sequence : directory.sequences()) {
    const int rows = sequence.rowCount * group;
    const AttentionKernel& kernel = kernelFor(sequence.rowCount, group);
    const int blockCount = divideUp(rows, kernel.mostRows);
    const bool decoding = sequence.rowCount <= kMostDecodeTokens;
    const int blockRows = std::min(roundUp(divideUp(rows, blockCount), kRowAlignment), kernel.mostRows);
    for (int head = 0; head < attention.values.cache.count; ++head) {
      const Block lists = findLists(attention, directory, sequence, head);
      // Last rows first: they see the most, and short tasks are the best to end on.
      for (int firstRow = (rows - 1) / blockRows * blockRows; firstRow >= 0; firstRow -= blockRows) {
        Block block = lists;
        block.kernel = &kernel;
        block.firstRow = firstRow;
        block.rowCount = std::min(blockRows, rows - firstRow);
        block.begin = block.length;
        for (int token = firstRow / group; token * group < firstRow + block.rowCount; ++token) {
          const Visible visible = visibleEntries(directory.row(sequence.firstRow + token), block.length);
          block.begin = std::min(block.begin, visible.begin);
          block.end = std::max(block.end, visible.end);
        }
        block.shared = decoding || longRows <= kMostBlocksToSplit * kernel.mostRows;
        cutEntries(block, decoding, group);
        const size_t values = block.splits > 1 ? partialWidth(attention) * block.splits * block.rowCount : 0;
        block.partialsOffset = partialValues;
        if (block.shared) partialValues += values;
        if (!block.shared) ownPartialValues_ = std::max(ownPartialValues_, values);
        for (int split = 0; split < (block.shared ? block.splits : 1); ++split)
          tasks_.push_back({static_cast<int>(blocks_.size()), split});
        blocks_.push_back(block);
      }
    }
  }
  return partialValues;
}

void PagedAttention::attend(const Attention& attention) {
  const DirectoryReader directory(attention.directory, attention.output.values.rows);
  float* partials = reinterpret_cast<float*>(partials_.reserve(plan(attention, directory) * sizeof(float)));
  int keyWidth = 0;
  widenedBytes_ = widenedTileBytes(attention.values.cache.pool);
  for (const KeyPart& part : std::span(attention.keyParts, attention.keyPartCount)) {
    keyWidth += part.queries.width;
    widenedBytes_ += widenedTileBytes(part.keys.cache.pool);
  }
  const size_t kernelBytes = widenedBytes_ + attentionScratchBytes(keyWidth, attention.values.columns.count);
  context_.reserveThreadScratch(kernelBytes + sizeof(float) * ownPartialValues_);
  context_.pool.forEach(tasks_.size(), [&](int task, int thread) {
    Block& block = blocks_[tasks_[task].block];
    if (block.shared)
      return runSplit(attention, directory, block, tasks_[task].split, partials + block.partialsOffset, thread);
    float* own = reinterpret_cast<float*>(context_.threadScratch(thread) + kernelBytes);
    for (int split = 0; split < block.splits; ++split) runSplit(attention, directory, block, split, own, thread);
  });
}

void PagedAttention::runSplit(const Attention& attention, const DirectoryReader& directory, Block& block, int split,
                              float* partials, int thread) {
  const int group = groupSize(attention), start = block.origin + split * block.splitEntries;
  AttentionTask task;
  task.rowCount = block.rowCount;
  task.begin = std::max(start, block.begin);
  task.end = std::min(start + block.splitEntries, block.end);
  task.values = {attention.values.cache.pool, block.valuePages, attention.values.columns};
  task.keyPartCount = attention.keyPartCount;
  for (int part = 0; part < attention.keyPartCount; ++part) {
    const CachedColumns& keys = attention.keyParts[part].keys;
    task.keys[part] = {keys.cache.pool, block.keyPages[part], keys.columns};
  }
  task.scale = attention.scale;
  task.bias = {attention.bias, block.valuePages, {0, 1}};
  task.biasedEntries = block.biasedEntries;
  task.widened = context_.threadScratch(thread);
  task.scratch = task.widened + widenedBytes_;

  float unusedLogSumExp;
  for (int index = 0; index < block.rowCount; ++index) {
    const int token = block.firstToken + (block.firstRow + index) / group;
    const int head = block.cacheHead * group + (block.firstRow + index) % group;
    const Visible visible = visibleEntries(directory.row(token), block.length);
    AttentionRow& row = task.rows[index];
    for (int part = 0; part < attention.keyPartCount; ++part)
      row.query[part] = attention.keyParts[part].queries.at(token, head);
    row.begin = std::max(visible.begin, task.begin);
    row.end = std::min(visible.end, task.end);
    row.output = attention.output.values.at(token, head);
    row.logSumExp = attention.output.logSumExp.data ? attention.output.logSumExp.at(token, head) : &unusedLogSumExp;
    if (block.splits > 1) {
      row.output = partials + (index * block.splits + split) * partialWidth(attention);
      row.logSumExp = row.output + attention.values.columns.count;
    }
  }
  block.kernel->run(task);
  if (block.splits > 1 && __atomic_sub_fetch(&block.unfinishedSplits, 1, __ATOMIC_ACQ_REL) == 0) {
    mergeSplits(attention, block, partials);
  }
}

void PagedAttention::mergeSplits(const Attention& attention, const Block& block, const float* partials) {
  const int group = groupSize(attention), width = attention.values.columns.count;
  const size_t stride = partialWidth(attention);
  for (int row = block.firstRow; row < block.firstRow + block.rowCount; ++row, partials += block.splits * stride) {
    const int token = block.firstToken + row / group, head = block.cacheHead * group + row % group;
    float* output = attention.output.values.at(token, head);
    std::fill_n(output, width, 0.0f);
    float largest = kNothingSeen, sum = 0;
    for (int split = 0; split < block.splits; ++split) largest = std::max(largest, partials[split * stride + width]);
    for (int split = 0; split < block.splits; ++split) sum += std::exp(partials[split * stride + width] - largest);
    if (attention.output.logSumExp.data) *attention.output.logSumExp.at(token, head) = largest + std::log(sum);
    for (int split = 0; split < block.splits && sum != 0; ++split) {
      const float* partial = partials + split * stride;
      context_.form.addScaled(partial, std::exp(partial[width] - largest) / sum, width, output);
    }
  }
}

void PagedAttention::merge(const PartialAttention& source, const PartialAttention& target) {
  const View& values = target.values;
  context_.forEachRow(values.rows, values.heads * values.width, [&](int row, int) {
    for (int head = 0; head < values.heads; ++head) {
      float& own = *target.logSumExp.at(row, head);
      const float other = *source.logSumExp.at(row, head), largest = std::max({kNothingSeen, own, other});
      const float ownWeight = std::exp(own - largest), otherWeight = std::exp(other - largest),
                  sum = ownWeight + otherWeight;
      if (sum == 0) continue;
      own = largest + std::log(sum);
      float* merged = values.at(row, head);
      for (int column = 0; column < values.width; ++column) merged[column] *= ownWeight / sum;
      context_.form.addScaled(source.values.at(row, head), otherWeight / sum, values.width, merged);
    }
  });
}

}  // namespace headshard::cpu
