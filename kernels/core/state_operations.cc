// The interpreter's operations with a state for each sequence.
#include "core/program.h"

namespace headshard {
namespace {

Runs readRuns(ProgramReader& in, int rows) {
  const std::span<const int32_t> words = in.records<const int32_t>();
  const int offset = in.count(), count = in.count();
  check(offset + count * (sizeof(RunRecord) / sizeof(int32_t)) <= words.size(), "a buffer holds too few records");
  return {reinterpret_cast<const RunRecord*>(words.data() + offset), count, in.count(), rows};
}

View readState(ProgramReader& in, const Runs& runs, int heads, int64_t width) {
  const View state = in.view(runs.slots);
  check(state.heads == heads && state.width == width, "the state does not fit the operation");
  const size_t headsLength = (heads - 1) * state.headStride + width;
  const size_t slotsLength = (runs.slots - 1) * state.rowStride + width;
  const bool bySlot =
      (heads == 1 || state.headStride >= size_t(width)) && (runs.slots == 1 || state.rowStride >= headsLength);
  const bool byHead = state.rowStride >= size_t(width) && state.headStride >= slotsLength;
  check(bySlot || byHead, "the states overlap");
  return state;
}

}  // namespace

void Interpreter::lookBack(ProgramReader& in, int rows) {
  LookBack look{readRuns(in, rows), in.view(rows), in.count(), in.count(), in.view(1), in.view(rows), {}};
  const View& source = look.source;
  check(look.taps >= 1 && look.dilation >= 1, "the taps and the dilation must be at least 1");
  check(look.padding.heads == source.heads && look.padding.width == source.width, "two views differ in shape");
  check(look.target.heads == source.heads && look.target.width == int64_t{look.taps} * source.width,
        "the target needs the source's columns for each tap");
  if (look.taps > 1)
    look.history = readState(in, look.runs, source.heads, int64_t{look.taps - 1} * source.width * look.dilation);
  if (look.runs.count > 0) backend_.lookBack(look);
}

void Interpreter::deltaRule(ProgramReader& in, int rows) {
  DeltaRule rule{};
  rule.runs = readRuns(in, rows);
  const View queries = rule.queries = in.view(rows);
  rule.keys = in.viewLike(queries);
  rule.values = in.view(rows);
  check(rule.values.heads == queries.heads, "the values do not fit the queries");
  rule.decays = in.perHeadOf(queries);
  rule.strengths = in.perHeadOf(queries);
  rule.rates = in.perHead(1, queries.heads);
  rule.state = readState(in, rule.runs, queries.heads, int64_t{queries.width} * rule.values.width);
  rule.output = in.viewLike(rule.values);
  if (rule.runs.count > 0) backend_.deltaRule(rule);
}

void Interpreter::attendRetained(ProgramReader& in, int rows) {
  RetainedAttention retained{};
  const Runs runs = retained.runs = readRuns(in, rows);
  retained.directory = in.directory();
  check(retained.directory.sequenceCount == runs.count, "the runs are not the directory's sequences");
  const CacheLists cache = retained.cache = in.cacheLists();
  const View queries = retained.queries = in.view(rows);
  check(queries.heads % cache.count == 0, "the query heads do not divide among the cache heads");
  check(cache.pool.width == int64_t{2} * queries.width, "an entry must be a key and a value of the queries' width");
  retained.scale = in.real();
  retained.scores = in.view(rows);
  check(retained.scores.heads == cache.count, "each cache head needs a score");
  retained.window = in.count();
  check(retained.window >= 1, "the window must be at least 1");
  retained.sinks = in.count();
  const PagePool store = retained.store = in.pool();
  check(store.type == cache.pool.type && store.width == cache.pool.width, "the store's entries are not the cache's");
  check(store.pageCount >= int64_t{runs.slots} * cache.count, "the store needs a page for each head of each slot");
  check(retained.sinks <= retained.capacity(), "the store is too small for the sinks");
  retained.ranking = readState(in, runs, cache.count, int64_t{2} * retained.capacity() + 1);
  retained.output = {in.viewLike(queries), in.perHeadOf(queries)};
  retained.reads = in.perHead(rows, cache.count);
  if (runs.count > 0) backend_.attendRetained(retained);
}

}  // namespace headshard
