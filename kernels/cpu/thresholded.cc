#include "cpu/thresholded.h"

namespace headshard::cpu {
namespace {

// Splits start at fixed places of the sequence, so a row's bits do not depend on its chunk.
constexpr int kScanSplitEntries = 512;
// The query rows that a split's keys stay in the cache for.
constexpr int kScanBlockRows = 32;
// More blocks than this in a sequence keep the threads busy without sharing their splits.
constexpr int kMostScanBlocksToShare = 2;

// So few rows always take the same kernel for their logits, whatever the size of the chunk.
constexpr int kScanBandRows = kFewLogitsRows;

struct ScanBand {
  float scores[kMaxViews][kScanBandRows][kScanSplitEntries];
  // Whether any query head of the current token has weighed each entry.
  int32_t weighed[kScanSplitEntries];
};

int tokensPerScanBlock(const ThresholdedAttention& attention) {
  return std::max(kScanBlockRows / attention.group(), 1);
}

// A split's result for one token: the output of each query head, and then how many values it skipped.
size_t scanPartialWidth(const ThresholdedAttention& attention) {
  return static_cast<size_t>(attention.group()) * attention.output.width + 1;
}

}  // namespace

size_t ThresholdedScan::plan(const ThresholdedAttention& attention, const DirectoryReader& directory) {
  const int blockTokens = tokensPerScanBlock(attention);
  blocks_.clear();
  tasks_.clear();
  size_t partialValues = 0;
  for (const SequenceRecord& sequence : directory.sequences()) {
    for (const int32_t position : std::span(attention.positions + sequence.firstRow, sequence.rowCount))
      check(position >= 0, "a position is out of range");
    for (int head = 0; head < attention.cache.count; ++head) {
      const DirectoryReader::List list = directory.list(sequence, attention.cache, head);
      // Last tokens first: they see the most, and short tasks are the best to end on.
      for (int first = (sequence.rowCount - 1) / blockTokens * blockTokens; first >= 0; first -= blockTokens) {
        Block block{};
        block.list = list;
        block.cacheHead = head;
        block.firstToken = sequence.firstRow + first;
        block.tokens = std::min(blockTokens, sequence.rowCount - first);
        block.seen = {list.length, 0};
        for (int token = block.firstToken; token < block.firstToken + block.tokens; ++token) {
          const Visible visible = visibleEntries(directory.row(token), list.length);
          block.seen = {std::min(block.seen.begin, visible.begin), std::max(block.seen.end, visible.end)};
        }
        const unsigned place = static_cast<unsigned>(block.seen.begin) + list.releasedEntries;
        block.origin = block.seen.begin - static_cast<int>(place % kScanSplitEntries);
        block.splits =
            std::max<int64_t>(divideUp<int64_t>(int64_t{block.seen.end} - block.origin, kScanSplitEntries), 1);
        block.shared = block.splits > 1 && sequence.rowCount <= kMostScanBlocksToShare * blockTokens;
        block.partialsOffset = partialValues;
        if (block.shared) partialValues += scanPartialWidth(attention) * block.tokens * block.splits;
        for (int split = 0; split < (block.shared ? block.splits : 1); ++split)
          tasks_.push_back({static_cast<int>(blocks_.size()), split});
        blocks_.push_back(block);
      }
    }
  }
  return partialValues;
}

void ThresholdedScan::attend(const ThresholdedAttention& attention) {
  const DirectoryReader directory(attention.directory, attention.output.rows);
  float* partials = reinterpret_cast<float*>(partials_.reserve(plan(attention, directory) * sizeof(float)));
  const auto partialOf = [&](const Block& block, int split) {
    return partials + block.partialsOffset + scanPartialWidth(attention) * block.tokens * split;
  };
  const int width = attention.output.width;
  const size_t kernelBytes = sizeof(ScanBand) + widenedTileBytes(attention.cache.pool) +
                             std::max(keyTileBytes(width), mixScratchBytes(kScanSplitEntries, width));
  context_.reserveThreadScratch(kernelBytes +
                                sizeof(float) * scanPartialWidth(attention) * tokensPerScanBlock(attention));
  context_.pool.forEach(tasks_.size(), [&](int index, int thread) {
    const Task& task = tasks_[index];
    const Block& block = blocks_[task.block];
    std::byte* scratch = context_.threadScratch(thread);
    if (block.shared) return runSplit(attention, directory, block, task.split, partialOf(block, task.split), scratch);
    float* own = reinterpret_cast<float*>(scratch + kernelBytes);
    for (int split = 0; split < block.splits; ++split) {
      runSplit(attention, directory, block, split, own, scratch);
      addSplit(attention, block, split, own);
    }
  });
  for (const Block& block : blocks_) {
    for (int split = 0; block.shared && split < block.splits; ++split)
      addSplit(attention, block, split, partialOf(block, split));
  }
}

void ThresholdedScan::runSplit(const ThresholdedAttention& attention, const DirectoryReader& directory,
                               const Block& block, int split, float* partial, std::byte* scratch) const {
  const Form& form = context_.form;
  const int group = attention.group(), width = attention.output.width, rowCount = block.tokens * group;
  const int64_t start = block.origin + int64_t{split} * kScanSplitEntries;
  const auto columnsOf = [&](int part) {
    return PagedEntries{attention.cache.pool, block.list.pages.data(), {part * width, width}};
  };
  ScanBand& band = *reinterpret_cast<ScanBand*>(scratch);
  LogitsRow rows[kScanBandRows];
  LogitsTask task{};
  task.begin = std::max<int64_t>(start, block.seen.begin);
  task.end = std::min<int64_t>(start + kScanSplitEntries, block.seen.end);
  task.keyPartCount = 1;
  task.scale = 1;
  task.widened = scratch + sizeof(ScanBand);
  task.scratch = task.widened + widenedTileBytes(attention.cache.pool);

  for (int first = 0; first < rowCount; first += kScanBandRows) {
    const int bandRows = std::min(kScanBandRows, rowCount - first);
    task.rows = {rows, static_cast<size_t>(bandRows)};
    for (int view = 0; view < attention.views; ++view) {
      for (int index = 0; index < bandRows; ++index) {
        const int token = block.firstToken + (first + index) / group;
        const float* query = attention.queries.at(token, block.cacheHead * group + (first + index) % group);
        const Visible visible = visibleEntries(directory.row(token), block.list.length);
        rows[index] = {{query + view * width},
                       std::clamp(visible.begin, task.begin, task.end),
                       std::clamp(visible.end, task.begin, task.end),
                       band.scores[view][index] - task.begin};
      }
      task.keys[0] = columnsOf(view);
      form.logits(task);
    }
    for (int index = 0; index < bandRows; ++index) {
      const int token = (first + index) / group, member = (first + index) % group;
      const int begin = rows[index].begin, count = rows[index].end - begin;
      float* result = partial + token * scanPartialWidth(attention);
      float& skipped = result[group * width];
      if (member == 0) {
        std::fill_n(band.weighed, kScanSplitEntries, 0);
        skipped = count;
      }
      float* weights = band.scores[0][index] + (begin - task.begin);
      skipped -= form.weighSurvivors(attention, attention.thresholdOf(block.firstToken + token),
                                     band.scores[1][index] + (begin - task.begin), count, weights, band.weighed);
      form.mixRow(
          {weights, begin, count, columnsOf(attention.views), result + member * width, task.widened, task.scratch});
    }
  }
}

void ThresholdedScan::addSplit(const ThresholdedAttention& attention, const Block& block, int split,
                               const float* partial) const {
  const int group = attention.group(), width = attention.output.width;
  for (int token = block.firstToken; token < block.firstToken + block.tokens; ++token) {
    for (int head = block.cacheHead * group; head < (block.cacheHead + 1) * group; ++head, partial += width) {
      float* output = attention.output.at(token, head);
      if (split == 0) std::fill_n(output, width, 0.0f);
      context_.form.addScaled(partial, 1, width, output);
    }
    *attention.skipped.at(token, block.cacheHead) += *partial++;
  }
}

}  // namespace headshard::cpu
