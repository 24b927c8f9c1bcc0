// Estimates of where a prompt's attention lies.
#pragma once

#include "core/prefill_operations.h"
#include "cuda/context.h"

namespace headshard::cuda {

void scoreCells(Context& context, const CellScoring& cells);
void findAnchors(Context& context, const AnchorScan& scan);
void weighTiles(Context& context, const TileWeighing& tiles);
void screenBlocks(Context& context, const Screening& screening);

}  // namespace headshard::cuda
