#include "cpu/scoring.h"

#include "cpu/page_directory.h"

namespace headshard::cpu {
namespace {

constexpr int kTasksPerThread = 8;
// A few rows stream their keys, and each task has to start its prefetching afresh.
constexpr int kLeastStreamedColumns = 256;
constexpr int kSumColumns = 1024;

bool shareLists(const KeyLogits& logits, int head, int other) {
  for (int part = 0; part < logits.keyPartCount; ++part) {
    if (logits.listOf(part, head) != logits.listOf(part, other)) return false;
  }
  return true;
}

}  // namespace

void Scoring::planLogits(const KeyLogits& logits) {
  const View& target = logits.target;
  const DirectoryReader directory(logits.directory, target.rows);
  const SequenceRecord& sequence = directory.sequences()[0];
  rows_.resize(static_cast<size_t>(sequence.rowCount) * target.heads);
  groups_.clear();
  LogitsRow* row = rows_.data();
  for (int firstHead = 0, endHead = 0; firstHead < target.heads; firstHead = endHead) {
    while (endHead < target.heads && shareLists(logits, firstHead, endHead)) ++endHead;
    LogitsTask& group = groups_.emplace_back();
    group.rows = {row, static_cast<size_t>(sequence.rowCount) * (endHead - firstHead)};
    group.keyPartCount = logits.keyPartCount;
    group.scale = logits.scale;
    group.invariant = context_.invariant;
    int length = 0;
    for (int part = 0; part < logits.keyPartCount; ++part) {
      const CachedColumns& keys = logits.keyParts[part].keys;
      const DirectoryReader::List list = directory.list(sequence, keys.cache, logits.listOf(part, firstHead));
      check(part == 0 || list.length == length, "the parts of a head's keys differ in length");
      length = list.length;
      group.keys[part] = {keys.cache.pool, list.pages.data(), keys.columns};
    }
    for (int token = sequence.firstRow; token < sequence.firstRow + sequence.rowCount; ++token) {
      const Visible visible = visibleEntries(directory.row(token), length);
      for (int head = firstHead; head < endHead; ++head, ++row) {
        *row = {{}, visible.begin, visible.end, target.at(token, head)};
        for (int part = 0; part < logits.keyPartCount; ++part)
          row->query[part] = logits.keyParts[part].queries.at(token, head);
      }
    }
  }
}

void Scoring::logits(const KeyLogits& logits) {
  planLogits(logits);
  int keyWidth = 0;
  size_t widenedBytes = 0;
  for (const KeyPart& part : std::span(logits.keyParts, logits.keyPartCount)) {
    keyWidth += part.queries.width;
    widenedBytes = std::max(widenedBytes, widenedTileBytes(part.keys.cache.pool));
  }
  context_.reserveThreadScratch(widenedBytes + keyTileBytes(keyWidth));
  // A logit's bits do not depend on where the columns are cut.
  const int64_t width = logits.target.width, groups = groups_.size();
  const int64_t wanted = divideUp<int64_t>(kTasksPerThread * context_.pool.size(), groups);
  const int64_t streamed = std::max<int64_t>(divideUp<int64_t>(width, context_.pool.size()), kLeastStreamedColumns);
  const bool streams = groups_[0].rows.size() <= kFewLogitsRows;
  const int64_t columns = roundUp<int64_t>(streams ? streamed : divideUp(width, wanted), kMaxKeyTile);
  const int64_t cuts = divideUp(width, columns);
  context_.pool.forEach(groups * cuts, [&](int index, int thread) {
    LogitsTask task = groups_[index / cuts];
    task.begin = index % cuts * columns;
    task.end = std::min(task.begin + columns, width);
    task.widened = context_.threadScratch(thread);
    task.scratch = task.widened + widenedBytes;
    context_.form.logits(task);
  });
}

void Scoring::softmax(const View& values, const PeakCounts& peaks) {
  context_.forEachRow(values.rows * values.heads, values.width, [&](int index, int) {
    const int row = index / values.heads, head = index % values.heads;
    const int count = context_.form.softmax(values.at(row, head), values.width, peaks.counts.data ? peaks.margin : -1);
    if (peaks.counts.data) *peaks.counts.at(row, head) = count;
  });
}

void Scoring::sumRows(const View& source, const View& target) {
  const int bands = divideUp(target.width, kSumColumns);
  const size_t bandValues = static_cast<size_t>(source.rows) * std::min(target.width, kSumColumns);
  context_.forEachRow(target.heads * bands, bandValues, [&](int index, int) {
    const int head = index / bands, start = index % bands * kSumColumns;
    const int count = std::min(kSumColumns, target.width - start);
    for (int row = 0; row < source.rows; ++row)
      context_.form.addScaled(source.at(row, head) + start, 1, count, target.at(0, head) + start);
  });
}

}  // namespace headshard::cpu
