// The interpreter's operations that estimate where a prompt's attention lies.
#include <cmath>

#include "core/program.h"

namespace headshard {
namespace {

Prompt readPrompt(ProgramReader& in, int rows) {
  Prompt prompt{};
  prompt.directory = in.directory();
  prompt.scale = in.real();
  prompt.keyPartCount = in.keyParts(rows, prompt.keyParts);
  check(prompt.directory.sequenceCount == 1, "a prompt is one sequence");
  check(prompt.lists() <= prompt.heads(), "a cache head has no query head");
  check(prompt.lists() % prompt.keyParts[prompt.keyPartCount - 1].keys.cache.count == 0,
        "the lists of the first part do not divide among those of the second");
  return prompt;
}

int readBlockSize(ProgramReader& in) {
  const int size = in.count();
  check(size >= 1 && size <= kMaxPromptBlock, "a cell, block or segment must hold from 1 to 16777216 entries");
  return size;
}

AnchorRule readAnchorRule(ProgramReader& in) {
  const AnchorRule rule{readBlockSize(in), in.real()};
  check(!std::isnan(rule.cosine), "the cosine is not a number");
  return rule;
}

View readRuns(ProgramReader& in, const Prompt& prompt) {
  const View runs = in.view(1);
  check(runs.heads == prompt.lists(), "the runs need a head for each list");
  return runs;
}

View readEstimates(ProgramReader& in, const Prompt& prompt, int rowUnit) {
  const View target = in.view(divideUp<int64_t>(prompt.rows(), rowUnit));
  check(target.heads == prompt.heads(), "the output does not fit the queries");
  return target;
}

}  // namespace

void Interpreter::scoreCells(ProgramReader& in, int rows) {
  CellScoring cells{readPrompt(in, rows), readBlockSize(in), in.count() != 0, readBlockSize(in), {}};
  check(cells.block % cells.size == 0, "a block must be whole cells");
  cells.target = readEstimates(in, cells.prompt, cells.size);
  backend_.scoreCells(cells);
}

void Interpreter::findAnchors(ProgramReader& in, int rows) {
  AnchorScan scan{readPrompt(in, rows), readAnchorRule(in), in.count(), in.count(), {}};
  check(scan.first % scan.rule.segment == 0, "a scan must begin on a segment");
  scan.runs = readRuns(in, scan.prompt);
  backend_.findAnchors(scan);
}

void Interpreter::weighTiles(ProgramReader& in, int rows) {
  TileWeighing tiles{readPrompt(in, rows), readAnchorRule(in), in.count() != 0, {}, {}};
  tiles.runs = readRuns(in, tiles.prompt);
  tiles.target = readEstimates(in, tiles.prompt, tiles.rule.segment);
  backend_.weighTiles(tiles);
}

void Interpreter::screenBlocks(ProgramReader& in, int rows) {
  Screening screening{readPrompt(in, rows), readBlockSize(in), readBlockSize(in), in.count(), in.count(), {}, {}, {}};
  check(screening.bits >= 2 && screening.bits <= 8, "the bits must be from 2 to 8");
  check(screening.local >= screening.rowBlock, "the local entries must cover a block of rows");
  const View& queries = screening.prompt.keyParts[0].queries;
  View firstRow = queries;
  firstRow.rows = 1;
  screening.cutoffs = in.perHeadOf(queries);
  screening.enough = in.perHeadOf(firstRow);
  screening.target = readEstimates(in, screening.prompt, screening.rowBlock);
  backend_.screenBlocks(screening);
}

}  // namespace headshard
