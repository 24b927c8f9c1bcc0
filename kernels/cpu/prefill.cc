#include "cpu/prefill.h"

#include <cmath>

#include "cpu/page_directory.h"

namespace headshard::cpu {

int PrefillEstimates::findGroups(const Prompt& prompt, const PromptGrid& grid) {
  const DirectoryReader directory(prompt.directory, prompt.rows());
  const SequenceRecord& sequence = directory.sequences()[0];
  check(sequence.rowCount == prompt.rows(), "the sequence must have all the rows");
  const int listed = directory.list(sequence, prompt.keyParts[0].keys.cache, 0, 0).length;
  const int length = listed - directory.row(prompt.rows() - 1).hiddenEntries;
  groups_.clear();
  for (int index = 0; index < prompt.lists(); ++index) {
    const int firstHead = prompt.firstHeadOf(index);
    HeadGroup group{{}, prompt.keyPartCount, length, firstHead, prompt.firstHeadOf(index + 1) - firstHead};
    for (int part = 0; part < prompt.keyPartCount; ++part) {
      const CachedColumns& keys = prompt.keyParts[part].keys;
      const DirectoryReader::List list = directory.list(sequence, keys.cache, prompt.listOf(part, firstHead));
      check(list.length == listed, "the lists differ in length");
      group.keys[part] = {keys.cache.pool, list.pages.data(), keys.columns};
    }
    groups_.push_back(group);
  }
  check(length >= prompt.rows() && grid.alignsWith(length - prompt.rows()), "the rows do not begin on a block");
  check(grid.covers(length), "a view has too few columns for the entries");
  return length;
}

template <class Space, class... Shape>
void PrefillEstimates::reserveSpace(const Shape&... shape) {
  Regions regions;
  Space{regions, shape...};
  context_.reserveThreadScratch(regions.bytes());
}

void PrefillEstimates::scoreCells(const CellScoring& cells) {
  const int cuts = divideUp(divideUp(findGroups(cells.prompt, cells.grid()), cells.size), kMaxKeyTile);
  reserveSpace<CellSpace>(cells);
  context_.pool.forEach(groups_.size() * cuts, [&](int task, int thread) {
    Regions regions(context_.threadScratch(thread));
    kernels_.scoreCells(cells, groups_[task / cuts], task % cuts * kMaxKeyTile, {regions, cells});
  });
}

void PrefillEstimates::findAnchors(const AnchorScan& scan) {
  const int length = findGroups(scan.prompt, scan.grid()), entries = kMaxLanes * scan.rule.segment;
  if (scan.first >= length) return;
  const int cuts = divideUp(length - scan.first, entries);
  reserveSpace<ScanSpace>(scan.prompt);
  context_.pool.forEach(groups_.size() * cuts, [&](int task, int thread) {
    Regions regions(context_.threadScratch(thread));
    context_.form.findAnchors(scan, groups_[task / cuts], scan.first + task % cuts * entries, {regions, scan.prompt});
  });
}

void PrefillEstimates::weighTiles(const TileWeighing& tiles) {
  const int length = findGroups(tiles.prompt, tiles.grid());
  check(length <= tiles.runs.width, "a view has too few columns for the entries");
  // Each task widens all the anchors of its keys, so there are no more than will keep the threads level.
  const int rows = tiles.target.rows, wanted = divideUp<int>(3 * context_.pool.size(), groups_.size());
  const int64_t cuts = std::min(rows, wanted);
  reserveSpace<TileSpace>(tiles, length);
  context_.pool.forEach(groups_.size() * cuts, [&](int task, int thread) {
    Regions regions(context_.threadScratch(thread));
    const int cut = task % cuts;
    kernels_.weighTiles(tiles, groups_[task / cuts], cut * rows / cuts, (cut + 1) * rows / cuts,
                        {regions, tiles, length});
  });
}

void PrefillEstimates::screenBlocks(const Screening& screening) {
  const Prompt& prompt = screening.prompt;
  const View& target = screening.target;
  const int length = findGroups(prompt, screening.grid());
  for (int row = 0; row < target.rows; ++row) {
    for (int head = 0; head < target.heads; ++head)
      std::fill_n(target.at(row, head), divideUp(length, screening.keyBlock), -INFINITY);
  }
  const int screened = screening.endKeyBlock(length - prompt.rows() + (target.rows - 1) * screening.rowBlock) - 1;
  if (screened <= 0) return;

  const auto layOutQueries = [&](Regions regions) {
    queries_.clear();
    for (const HeadGroup& group : groups_) queries_.emplace_back(regions, screening, group);
    return regions.bytes();
  };
  layOutQueries(Regions(shared_.reserve(layOutQueries(Regions()))));
  for (const ScreenedQueries& queries : queries_) std::fill_n(queries.means, prompt.width() * queries.paddedUnits, 0);
  const ScreenKernels& kernels = context_.form.screen;
  context_.pool.forEach(target.heads * target.rows, [&](int task, int) {
    const ScreenedQueries& queries = queries_[prompt.listOf(0, task / target.rows)];
    kernels.quantizeQueries(screening, queries, task - queries.group.firstHead * target.rows);
  });

  const int cuts = divideUp(screened, kScreenedBlocks);
  reserveSpace<ScreenSpace>(screening, length);
  context_.pool.forEach(groups_.size() * cuts, [&](int task, int thread) {
    Regions regions(context_.threadScratch(thread));
    const int skipped = task % cuts * kScreenedBlocks;
    kernels.screenKeys(screening, queries_[task / cuts], 1 + skipped, std::min(kScreenedBlocks, screened - skipped),
                       {regions, screening, length});
  });
}

}  // namespace headshard::cpu
