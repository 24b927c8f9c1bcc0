#pragma once

#include "cpu/context.h"
#include "cpu/prefill_tasks.h"

namespace headshard::cpu {

// Estimates of where a prompt's attention lies. No result's bits depend on how the work is cut into tasks.
class PrefillEstimates {
 public:
  explicit PrefillEstimates(Context& context) : context_(context) {}

  void scoreCells(const CellScoring& cells);
  void findAnchors(const AnchorScan& scan);
  void weighTiles(const TileWeighing& tiles);
  void screenBlocks(const Screening& screening);

 private:
  // Returns how many entries the last row sees.
  int findGroups(const Prompt& prompt, const PromptGrid& grid);

  template <class Space, class... Shape>
  void reserveSpace(const Shape&... shape);

  Context& context_;
  const EstimateKernels& kernels_ = context_.exact ? context_.form.estimates : context_.form.roundedEstimates;
  // One for each list of the first part.
  std::vector<HeadGroup> groups_;
  std::vector<ScreenedQueries> queries_;
  Scratch shared_;
};

}  // namespace headshard::cpu
