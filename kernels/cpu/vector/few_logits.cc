// Logits of a few query rows, for which transposing the keys would cost more than the products.
#include "cpu/vector/few_rows.h"

namespace headshard::cpu::HEADSHARD_FORM {
namespace {

constexpr int kLogitTile = 256;
// How many entries the prefetches lead by.
constexpr int kAhead = 32;

template <class Element>
class FewLogits {
 public:
  explicit FewLogits(const LogitsTask& task) : task_(task), queries_(reinterpret_cast<Chunk*>(task.scratch)) {
    for (int part = 0; part < task.keyPartCount; ++part) {
      prefetches_[part] = ColumnPrefetch(task.keys[part]);
      keyChunks_ += chunksOf(task.keys[part].columns.count);
    }
  }

  void run() {
    int begin = task_.end, end = task_.begin;
    Chunk* query = queries_;
    for (const LogitsRow& row : task_.rows) {
      begin = smaller(begin, larger(row.begin, task_.begin));
      end = larger(end, smaller(row.end, task_.end));
      for (int part = 0; part < task_.keyPartCount; ++part) {
        for (int column = 0; column < task_.keys[part].columns.count; column += kChunkColumns)
          *query++ = ChunkOrder<Element>::arrange(Elements<float>::read(row.query[part] + column));
      }
    }
    const int rowCount = task_.rows.size();
    for (int first = begin; first < end; first += kLogitTile) {
      const int count = smaller(kLogitTile, end - first), padded = roundUp(count, kLanes) + kAhead;
      for (int part = 0; part < task_.keyPartCount; ++part)
        findEntries(task_.keys[part], first, smaller(padded, end - first), padded, entries_[part]);
      for (int row = 0; row < rowCount; row += kGroupRows)
        withCount<kGroupRows>(rowCount - row, [&](auto rows) { score<rows()>(row, first, count); });
    }
    for (const LogitsRow& row : task_.rows) hideUnseen(row, task_.begin, task_.end);
  }

 private:
  template <int Rows>
  __attribute__((noinline)) void score(int firstRow, int first, int count) {
    const int stride = keyChunks_, parts = task_.keyPartCount;
    for (int index = 0; index < count; index += kLanes) {
      Floats quads[Rows][kLanes / 4];
      for (int quad = 0; quad < kLanes / 4; ++quad) {
        Floats dots[Rows][4] = {};
        const Chunk* queries = queries_ + firstRow * stride;
        for (int part = 0; part < parts; ++part) {
          const Element* const* entries = entries_[part] + index + 4 * quad;
          prefetches_[part].template fetch<4>(entries + kAhead);
          const size_t scalesOffset = task_.keys[part].pool.scalesOffset();
          for (auto [start, rest] = task_.keys[part].columns; rest > 0; rest -= kChunkColumns, start += kChunkColumns)
            addKeyChunk<Rows, false>(entries, scalesOffset, start, rest, queries++, stride, dots);
        }
        UNROLLED_FOR (row, Rows) quads[row][quad] = sumQuad(dots[row][0], dots[row][1], dots[row][2], dots[row][3]);
      }
      UNROLLED_FOR (row, Rows)
        storeFloats(task_.rows[firstRow + row].logits + first + index, sumQuads(quads[row]) * task_.scale,
                    count - index);
    }
  }

  const LogitsTask& task_;
  Chunk* const queries_;
  int keyChunks_ = 0;
  ColumnPrefetch prefetches_[kMaxKeyParts];
  const Element* entries_[kMaxKeyParts][kLogitTile + kAhead];
};

}  // namespace

void logits(const LogitsTask& task) {
  const ElementType type = task.keys[0].pool.type;
  bool inPlace = !task.invariant && task.rows.size() <= kFewLogitsRows;
  for (const PagedEntries& keys : std::span(task.keys, task.keyPartCount))
    inPlace &= keys.pool.type == type && isWholeChunks(keys.columns);
  if (!inPlace) {
    tiledLogits(task);
  } else if (type == ElementType::Int8) {
    FewLogits<int8_t>(task).run();
  } else if (type == ElementType::Bfloat16) {
    FewLogits<uint16_t>(task).run();
  } else {
    FewLogits<float>(task).run();
  }
}

}  // namespace headshard::cpu::HEADSHARD_FORM
