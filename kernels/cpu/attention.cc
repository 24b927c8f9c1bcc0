#include "cpu/attention.h"

#include <cfloat>
#include <cmath>
#include <cstring>

namespace headshard::cpu {
namespace {

// Fixed sizes, so that a decoded token does not depend on the thread count or on the rest of the batch.
constexpr int kFewRowsSplitEntries = 256;
constexpr int kManyRowsSplitEntries = 1024;
// A sequence with more blocks than this keeps the threads busy without splitting its entries.
constexpr int kMostBlocksToSplit = 4;
constexpr int kRowAlignment = 8;

struct Visible {
  int begin;
  int end;
};

Visible visibleEntries(const RowRecord& row, int length) {
  const int end = std::max(length - row.hiddenEntries, 0);
  return {std::max(end - row.visibleEntries, 0), end};
}

int groupSize(const Attention& attention) { return attention.queries.heads / attention.cache.count; }

// A split's result for one row: the output, then its log-sum-exp.
size_t partialWidth(const Attention& attention) { return attention.value.count + 1; }

}  // namespace

void PagedAttention::append(const View& entries, const PageDirectory& directory, const CacheLists& cache) {
  const DirectoryReader reader(directory, entries.rows);
  const PagePool& pool = cache.pool;
  slots_.resize(static_cast<size_t>(entries.rows) * entries.heads);
  for (const SequenceRecord& sequence : reader.sequences()) {
    for (int head = 0; head < entries.heads; ++head) {
      const DirectoryReader::List list = reader.list(sequence, cache, head, sequence.rowCount);
      for (int row = sequence.firstRow; row < sequence.firstRow + sequence.rowCount; ++row) {
        const int hidden = reader.row(row).hiddenEntries;
        check(hidden < std::min(list.length, sequence.rowCount), "a row has no slot in its page list");
        const int slot = list.length - 1 - hidden;
        slots_[row * entries.heads + head] = pool.data + list.pages[slot / pool.pageEntries] * pool.pageBytes() +
                                             slot % pool.pageEntries * pool.entryBytes();
      }
    }
  }
  context_.forEachRow(entries.rows, entries.heads * entries.width, [&](int row, int) {
    for (int head = 0; head < entries.heads; ++head) {
      std::byte* slot = slots_[row * entries.heads + head];
      if (pool.type == ElementType::Float32) {
        std::memcpy(slot, entries.at(row, head), pool.entryBytes());
      } else {
        context_.form.toBfloats(entries.at(row, head), entries.width, reinterpret_cast<uint16_t*>(slot));
      }
    }
  });
}

size_t PagedAttention::plan(const Attention& attention, const DirectoryReader& directory) {
  const Form& form = context_.form;
  const int group = groupSize(attention);
  blocks_.clear();
  splits_.clear();
  size_t partialValues = 0;
  for (const SequenceRecord& sequence : directory.sequences()) {
    const int rows = sequence.rowCount * group;
    const int blockCount = divideUp(rows, form.attentionRows);
    const int blockRows = std::min(roundUp(divideUp(rows, blockCount), kRowAlignment), form.attentionRows);
    for (int head = 0; head < attention.cache.count; ++head) {
      const DirectoryReader::List list = directory.list(sequence, attention.cache, head);
      // Last rows first: they see the most, and short tasks are the best to end on.
      for (int firstRow = (rows - 1) / blockRows * blockRows; firstRow >= 0; firstRow -= blockRows) {
        Block block{};
        block.list = list;
        block.firstToken = sequence.firstRow;
        block.cacheHead = head;
        block.firstRow = firstRow;
        block.rowCount = std::min(blockRows, rows - firstRow);
        block.begin = list.length;
        for (int token = firstRow / group; token * group < firstRow + block.rowCount; ++token) {
          const Visible visible = visibleEntries(directory.row(sequence.firstRow + token), list.length);
          block.begin = std::min(block.begin, visible.begin);
          block.end = std::max(block.end, visible.end);
        }
        const int entries = std::max(block.end - block.begin, 1);
        const int splitEntries = block.rowCount <= form.fewAttentionRows ? kFewRowsSplitEntries : kManyRowsSplitEntries;
        block.splitEntries = blockCount > kMostBlocksToSplit ? entries : splitEntries;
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
  const DirectoryReader directory(attention.directory, attention.queries.rows);
  float* partials = reinterpret_cast<float*>(partials_.reserve(plan(attention, directory) * sizeof(float)));
  context_.reserveThreadScratch(attentionScratchBytes(attention.queries.width, attention.value.count));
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
  task.entries = {attention.cache.pool, block.list.pages.data()};
  task.key = attention.key;
  task.value = attention.value;
  task.scale = attention.scale;
  task.scratch = context_.threadScratch(thread);

  float unusedLogSumExp;
  partials += block.partialsOffset;
  for (int index = 0; index < block.rowCount; ++index) {
    const int token = block.firstToken + (block.firstRow + index) / group;
    const int head = block.cacheHead * group + (block.firstRow + index) % group;
    const Visible visible = visibleEntries(directory.row(token), block.list.length);
    AttentionRow& row = task.rows[index];
    row = {attention.queries.at(token, head), std::max(visible.begin, task.begin), std::min(visible.end, task.end),
           attention.output.at(token, head), &unusedLogSumExp};
    if (block.splits > 1) {
      row.output = partials + (index * block.splits + split.index) * partialWidth(attention);
      row.logSumExp = row.output + attention.value.count;
    }
  }
  const Form& form = context_.form;
  (block.rowCount <= form.fewAttentionRows ? form.attendFewRows : form.attendManyRows)(task);
  if (block.splits > 1 && __atomic_sub_fetch(&block.unfinishedSplits, 1, __ATOMIC_ACQ_REL) == 0) {
    merge(attention, block, partials);
  }
}

void PagedAttention::merge(const Attention& attention, const Block& block, const float* partials) {
  const int group = groupSize(attention), width = attention.value.count;
  const size_t stride = partialWidth(attention);
  for (int row = block.firstRow; row < block.firstRow + block.rowCount; ++row, partials += block.splits * stride) {
    float* output = attention.output.at(block.firstToken + row / group, block.cacheHead * group + row % group);
    std::fill_n(output, width, 0.0f);
    float largest = -FLT_MAX, sum = 0;
    for (int split = 0; split < block.splits; ++split) largest = std::max(largest, partials[split * stride + width]);
    for (int split = 0; split < block.splits; ++split) sum += std::exp(partials[split * stride + width] - largest);
    if (sum == 0) continue;
    for (int split = 0; split < block.splits; ++split) {
      const float* partial = partials + split * stride;
      context_.form.addScaled(partial, std::exp(partial[width] - largest) / sum, width, output);
    }
  }
}

}  // namespace headshard::cpu
