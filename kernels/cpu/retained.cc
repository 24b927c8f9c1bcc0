#include "cpu/retained.h"

#include <cstring>

#include "cpu/page_directory.h"
#include "cpu/runs.h"

namespace headshard::cpu {
namespace {

struct CheckedHead {
  DirectoryReader::List list;
  int taken;
};

int32_t* rankingOf(const RetainedAttention& retained, const RunRecord& run, int head) {
  return reinterpret_cast<int32_t*>(retained.ranking.at(run.slot, head));
}

// One cache head of one run. Filling a free place changes nothing that earlier rows see, so their queries wait, and are
// attended together before an entry is replaced.
class RetainedHead {
 public:
  RetainedHead(const Form& form, const RetainedAttention& retained, const RunRecord& run, int head, std::byte* scratch)
      // Always the same kernel, in which a row's bits do not depend on the other rows.
      : kernel_(form.attendFewRows),
        retained_(retained),
        run_(run),
        head_(head),
        page_(retained.pageOf(run, head)),
        places_(reinterpret_cast<RetainedPlace*>(rankingOf(retained, run, head) + 1)) {
    const int width = retained.queries.width;
    task_.keys[0] = {retained.store, &page_, {0, width}};
    task_.keyPartCount = 1;
    task_.values = {retained.store, &page_, {width, width}};
    task_.scale = retained.scale;
    task_.widened = scratch;
    task_.scratch = scratch + widenedTileBytes(retained.store);
  }

  void run(const DirectoryReader& directory, const CheckedHead& checked) {
    const DirectoryReader::List& list = checked.list;
    taken_ = checked.taken;
    for (int row = run_.firstRow; row < run_.endRow(); ++row) {
      addQueries(row);
      *retained_.reads.at(row, head_) += taken_;
      const RetainedPlace offer = retained_.offerOf(run_, row, head_);
      if (!retained_.passes(offer)) continue;
      admit(offer, slotOf(retained_.cache.pool, list, visibleEntries(directory.row(row), list.length).begin));
    }
    attendWaiting();
    *rankingOf(retained_, run_, head_) = taken_;
  }

 private:
  void addQueries(int row) {
    const auto& [values, logSumExp] = retained_.output;
    for (int head = head_ * retained_.group(); head < (head_ + 1) * retained_.group(); ++head) {
      if (task_.rowCount == kernel_.mostRows) attendWaiting();
      task_.rows[task_.rowCount++] = {
          {retained_.queries.at(row, head)}, 0, taken_, values.at(row, head), logSumExp.at(row, head)};
      task_.end = taken_;
    }
  }

  void attendWaiting() {
    if (task_.rowCount > 0) kernel_.run(task_);
    task_.rowCount = 0;
  }

  void admit(const RetainedPlace& offer, const std::byte* entry) {
    int place = taken_;
    if (taken_ < retained_.capacity()) {
      ++taken_;
    } else {
      const auto goesFirst = [](const RetainedPlace& one, const RetainedPlace& other) {
        return one.score < other.score || (one.score == other.score && one.token > other.token);
      };
      place = std::min_element(places_, places_ + taken_, goesFirst) - places_;
      if (!(offer.score > places_[place].score)) return;
      attendWaiting();
    }
    places_[place] = offer;
    std::memmove(retained_.entryAt(page_, place), entry, retained_.store.entryBytes());
  }

  const AttentionKernel& kernel_;
  const RetainedAttention& retained_;
  const RunRecord& run_;
  const int head_;
  const int32_t page_;
  RetainedPlace* const places_;
  int taken_ = 0;
  AttentionTask task_{};
};

}  // namespace

void attendRetained(Context& context, const RetainedAttention& retained) {
  const std::span<const RunRecord> runs = checkRuns(retained.runs);
  const DirectoryReader directory(retained.directory, retained.runs.rows);
  const int heads = retained.cache.count, width = retained.queries.width;
  std::vector<CheckedHead> checked;
  for (size_t index = 0; index < runs.size(); ++index) {
    const RunRecord& run = runs[index];
    const SequenceRecord& sequence = directory.sequences()[index];
    check(run.matches(sequence), "the runs are not the directory's sequences");
    for (int head = 0; head < heads; ++head) {
      const DirectoryReader::List list = directory.list(sequence, retained.cache, head);
      const int taken = run.position == 0 ? 0 : *rankingOf(retained, run, head);
      check(taken >= 0 && taken <= retained.capacity(), "a slot's ranking is malformed");
      for (int row = run.firstRow; row < run.endRow(); ++row) {
        const Visible visible = visibleEntries(directory.row(row), list.length);
        check(visible.begin < visible.end || !retained.passes(retained.offerOf(run, row, head)),
              "a row sees no entry to offer");
      }
      checked.push_back({list, taken});
    }
  }
  context.reserveThreadScratch(widenedTileBytes(retained.store) + attentionScratchBytes(width, width));
  context.pool.forEach(checked.size(), [&](int task, int thread) {
    RetainedHead(context.form, retained, runs[task / heads], task % heads, context.threadScratch(thread))
        .run(directory, checked[task]);
  });
}

}  // namespace headshard::cpu
