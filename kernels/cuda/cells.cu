#include "cuda/prefill.h"
#include "cuda/prompt.cuh"

namespace headshard::cuda {
namespace {

// A block takes one head of a cell of rows, and each of its threads one cell of entries.
__global__ void sumDiagonals(const __grid_constant__ CellScoring cells, DirectoryReader directory) {
  const Prompt& prompt = cells.prompt;
  const int rowCell = blockIdx.x / prompt.heads(), head = blockIdx.x % prompt.heads();
  const int cell = blockIdx.y * threadCount() + threadIndex(), firstRow = rowCell * cells.size;
  PromptKeys keys(prompt, directory);
  if (!keys.open(head, cells.grid()) || cell >= divideUp(keys.length, cells.size)) return;
  const bool seen = cell < cells.endCell(keys.firstPosition() + firstRow);
  float sum = 0;
  for (int place = 0; seen && place < min(cells.size, prompt.rows() - firstRow); ++place) {
    const int entry = cell * cells.size + cells.entryOf(place);
    if (entry < keys.length) sum += dotRows(PromptQuery(prompt, firstRow + place, head), keys(entry), prompt.width());
  }
  cells.target.at(rowCell, head)[cell] = seen ? sum * prompt.scale : -INFINITY;
}

}  // namespace

void scoreCells(Context& context, const CellScoring& cells) {
  const View& target = cells.target;
  const DirectoryReader directory(cells.prompt.directory, cells.prompt.rows(), context.faults("scoreCells"));
  const int threads = threadsFor(target.width, 1, kMostThreads);
  const Grid grid{int64_t{target.rows} * target.heads, divideUp<int64_t>(target.width, threads)};
  launch(context, sumDiagonals, grid, {threads}, cells, directory);
}

}  // namespace headshard::cuda
