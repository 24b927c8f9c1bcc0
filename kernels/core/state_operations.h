// The arguments of the operations with a state for each sequence. kernels/state-program.ts says what each one computes.
#pragma once

#include <cmath>

#include "core/on_device.h"
#include "core/operations.h"

namespace headshard {

struct RunRecord {
  int32_t firstRow;
  int32_t rowCount;
  int32_t position;
  int32_t slot;

  constexpr int64_t endRow() const { return int64_t{firstRow} + rowCount; }
  constexpr int positionOf(int row) const { return position + (row - firstRow); }
  constexpr bool hasPositions() const { return position >= 0 && int64_t{position} + rowCount <= INT32_MAX; }
  constexpr bool matches(const SequenceRecord& sequence) const {
    return firstRow == sequence.firstRow && rowCount == sequence.rowCount;
  }
};

// The records lie in device memory, so a back end checks them.
struct Runs {
  const RunRecord* records;
  int count;
  int slots;
  // Of the batch.
  int rows;

  constexpr bool isInOrder(int index) const {
    const RunRecord& run = records[index];
    return run.firstRow >= 0 && run.rowCount > 0 && (index == 0 || run.firstRow >= records[index - 1].endRow());
  }

  constexpr bool holdsSlotOf(const RunRecord& run) const { return run.slot >= 0 && run.slot < slots; }
};

struct LookBack {
  Runs runs;
  View source;
  int taps;
  int dilation;
  View padding;
  View target;
  // It has no data when there is one tap.
  View history;

  constexpr int reach() const { return (taps - 1) * dilation; }

  // Whether a later chunk can look back at the row.
  constexpr bool remembers(const RunRecord& run, int row) const { return row >= run.endRow() - reach(); }

  constexpr float* remembered(const RunRecord& run, int position, int head) const {
    return history.at(run.slot, head) + position % reach() * source.width;
  }

  constexpr const float* tapped(const RunRecord& run, int row, int head, int tap) const {
    const int distance = reach() - tap * dilation, position = run.positionOf(row) - distance;
    if (position >= run.position) return source.at(row - distance, head);
    return position < 0 ? padding.at(0, head) : remembered(run, position, head);
  }
};

// Columns of the values do not meet in the delta rule, so a state lies as [band of them][key column][value column].
inline constexpr int kDeltaBand = 32;

struct DeltaRule {
  Runs runs;
  View queries;
  View keys;
  View values;
  View decays;
  View strengths;
  View rates;
  View state;
  View output;

  constexpr int bands() const { return divideUp(values.width, kDeltaBand); }

  constexpr ColumnRange columnsOf(int band) const {
    const int start = band * kDeltaBand, rest = values.width - start;
    return {start, rest < kDeltaBand ? rest : kDeltaBand};
  }

  constexpr float* stateOf(const RunRecord& run, int head, int band) const {
    return state.at(run.slot, head) + band * kDeltaBand * keys.width;
  }

  HEADSHARD_ON_DEVICE float keptShare(int row, int head) const {
    // From 20 on, the softplus rounds to its argument, and later its exponential would overflow.
    const float decay = *decays.at(row, head);
    return expf(-*rates.at(0, head) * (decay > 20 ? decay : log1pf(expf(decay))));
  }

  HEADSHARD_ON_DEVICE float strength(int row, int head) const { return 1 / (1 + expf(-*strengths.at(row, head))); }
};

// One of a store's places. A sink's score is infinite, so nothing replaces it.
struct RetainedPlace {
  float score;
  int32_t token;
};

struct RetainedAttention {
  Runs runs;
  PageDirectory directory;
  CacheLists cache;
  View queries;
  float scale;
  View scores;
  int window;
  int sinks;
  PagePool store;
  // For each head, how many places are taken, as an integer, and then the places.
  View ranking;
  PartialAttention output;
  View reads;

  constexpr int group() const { return queries.heads / cache.count; }
  constexpr int capacity() const { return store.pageEntries; }
  constexpr int pageOf(const RunRecord& run, int head) const { return run.slot * cache.count + head; }

  constexpr std::byte* entryAt(int page, int place) const {
    return store.data + page * store.pageBytes() + place * store.entryBytes();
  }

  // The token is negative while the window is not full.
  constexpr RetainedPlace offerOf(const RunRecord& run, int row, int head) const {
    const int token = run.positionOf(row) - (window - 1);
    return {token < sinks ? INFINITY : *scores.at(row, head), token};
  }

  static constexpr bool passes(const RetainedPlace& offer) { return offer.token >= 0 && offer.score > 0.5f; }
};

}  // namespace headshard
