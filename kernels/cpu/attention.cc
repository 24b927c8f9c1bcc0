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
// A longer chunk with more blocks than this keeps the threads busy without splitting its entries.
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
  const int rows = tokens <= kMostDecodeTokens ? group : tokens * group;
  if (!context_.exact && form.bfloats && rows >= form.bfloats->attentionFromRows) return form.bfloats->attention;
  return rows >= form.manyRowsFrom ? form.attendManyRows : form.attendFewRows;
}

size_t PagedAttention::plan(const Attention& attention, const DirectoryReader& directory) {
  const int group = groupSize(attention);
  blocks_.clear();
  splits_.clear();
  size_t partialValues = 0;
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
        const int entries = std::max(block.end - block.begin, 1);
        const int splitEntries = decoding && group <= kSmallGroup ? kSmallGroupSplitEntries : kLargeGroupSplitEntries;
        block.splitEntries = decoding || blockCount <= kMostBlocksToSplit ? splitEntries : entries;
        block.splits = block.unfinishedSplits = divideUp(entries, block.splitEntries);
        block.partialsOffset = partialValues;
        if (block.splits > 1) partialValues += block.splits * block.rowCount * partialWidth(attention);
        for (int index = 0; index < block.splits; ++index) splits_.push_back({static_cast<int>(blocks_.size()), index});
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
  context_.reserveThreadScratch(widenedBytes_ + attentionScratchBytes(keyWidth, attention.values.columns.count));
  context_.pool.forEach(splits_.size(),
                        [&](int task, int thread) { runSplit(attention, directory, splits_[task], partials, thread); });
}

void PagedAttention::runSplit(const Attention& attention, const DirectoryReader& directory, Split split,
                              float* partials, int thread) {
  Block& block = blocks_[split.block];
  const int group = groupSize(attention);
  AttentionTask task;
  task.rowCount = block.rowCount;
  task.begin = block.begin + split.index * block.splitEntries;
  task.end = std::min(task.begin + block.splitEntries, block.end);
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
  partials += block.partialsOffset;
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
      row.output = partials + (index * block.splits + split.index) * partialWidth(attention);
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
