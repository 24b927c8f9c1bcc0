// Sums of logits along the diagonals of cells. Lanes run along the cells of entries, and each step adds one place of
// the diagonal.
#pragma once

#include "cpu/vector/prompt_reader.h"

namespace headshard::cpu::HEADSHARD_FORM {

// A tile of cells of entries. Its rows are the cells of rows, each with all the group's heads.
template <class Products>
class CellTile {
  using Sums = Floats[kVectors];

 public:
  CellTile(const CellScoring& cells, const HeadGroup& group, int firstCell, int count, const CellSpace& space)
      : cells_(cells),
        group_(group),
        firstCell_(firstCell),
        count_(count),
        vectors_(divideUp(count, kLanes)),
        keys_(group, space.widened),
        queries_(space.queries),
        tile_(asVectors(space.keys)),
        sums_(reinterpret_cast<Sums*>(space.sums)) {}

  void score(int firstRow, int rows) {
    std::memset(sums_, 0, rows * sizeof(Sums));
    int hidden = 0;
    while (hidden < rows && endCellOf(firstRow + hidden) <= firstCell_) ++hidden;
    const int places = hidden < rows ? smaller(cells_.size, cells_.prompt.rows()) : 0;
    const int cellsPerBand = divideUp(count_ * Products::kRows, larger(rows - hidden, 1));
    for (int place = 0; place < places; ++place) {
      transposeTile(place);
      for (int row = hidden, fetched = 0; row < rows; row += Products::kRows) {
        for (const int end = smaller(fetched + cellsPerBand, count_); place + 1 < places && fetched < end; ++fetched)
          keys_.prefetch(smaller(entryOf(fetched, place + 1), group_.length - 1));
        withCount<kVectors>(vectors_, [&](auto vectors) {
          addBand<vectors()>(firstRow + row, smaller(Products::kRows, rows - row), place, sums_ + row);
        });
      }
    }
    for (int row = 0; row < rows; ++row) write(firstRow + row, sums_[row]);
  }

 private:
  int entryOf(int cell, int place) const { return (firstCell_ + cell) * cells_.size + cells_.entryOf(place); }

  int endCellOf(int row) const {
    return cells_.endCell(group_.length - cells_.prompt.rows() + row / group_.heads * cells_.size);
  }

  void transposeTile(int place) {
    for (int vector = 0; vector < vectors_; ++vector) {
      int entries[kLanes];
      for (int lane = 0; lane < kLanes; ++lane)
        entries[lane] = smaller(entryOf(smaller(vector * kLanes + lane, count_ - 1), place), group_.length - 1);
      keys_.transpose(entries, tile_ + vector, kVectors);
    }
    const int last = count_ - 1, width = cells_.prompt.width();
    if (entryOf(last, place) >= group_.length) {
      for (int column = 0; column < width; ++column) tile_[column * kVectors + last / kLanes][last % kLanes] = 0;
    }
    for (int vector = 0; vector < vectors_; ++vector) Products::packColumns(tile_ + vector, width);
  }

  // Rows that do not exist come last.
  template <int Vectors>
  __attribute__((noinline)) void addBand(int firstRow, int count, int place, Sums* totals) {
    const Prompt& prompt = cells_.prompt;
    const size_t stride = paddedWidth(prompt);
    QueryPlace next{firstRow / group_.heads * cells_.size + place, firstRow % group_.heads};
    int existing = 0;
    for (; existing < count && next.row < prompt.rows(); ++existing) {
      readPromptQuery(prompt, {next.row, group_.firstHead + next.head}, queries_ + existing * stride);
      Products::packRow(queries_ + existing * stride, prompt.width());
      if (++next.head == group_.heads) next = {next.row + cells_.size, 0};
    }
    if (existing == 0) return;
    Floats sums[Products::kRows][Vectors];
    Products::multiply(queries_, stride, existing, tile_, prompt.width(), sums);
    for (int row = 0; row < existing; ++row) {
      UNROLLED_FOR (vector, Vectors) totals[row][vector] += sums[row][vector];
    }
  }

  void write(int row, const Sums& sums) const {
    float* target = cells_.target.at(row / group_.heads, group_.firstHead + row % group_.heads) + firstCell_;
    const int seen = endCellOf(row) - firstCell_;
    for (int cell = 0; cell < count_; cell += kLanes) {
      const Floats scores = sums[cell / kLanes] * cells_.prompt.scale;
      storeFloats(target + cell, laneIndices() + cell < seen ? scores : splat(-kInfinity), count_ - cell);
    }
  }

  const CellScoring& cells_;
  const HeadGroup& group_;
  const int firstCell_;
  const int count_;
  const int vectors_;
  const PromptKeys keys_;
  float* const queries_;
  Floats* const tile_;
  Sums* const sums_;
};

template <class Products>
void scoreCellsWith(const CellScoring& cells, const HeadGroup& group, int firstCell, const CellSpace& space) {
  const int endCell = smaller(firstCell + kMaxKeyTile, divideUp(group.length, cells.size));
  const int rows = cells.target.rows * group.heads;
  for (int cell = firstCell; cell < endCell; cell += kKeyTile) {
    CellTile<Products> tile(cells, group, cell, smaller(kKeyTile, endCell - cell), space);
    for (int row = 0; row < rows; row += kCellRowsAtOnce) tile.score(row, smaller(kCellRowsAtOnce, rows - row));
  }
}

}  // namespace headshard::cpu::HEADSHARD_FORM
