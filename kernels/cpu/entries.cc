#include "cpu/entries.h"

#include <cstring>

#include "cpu/page_directory.h"

namespace headshard::cpu {

template <class Visit>
void Entries::forEachSlot(const View& entries, const Visit& visit) {
  context_.forEachRow(entries.rows, entries.heads * entries.width, [&](int row, int) {
    for (int head = 0; head < entries.heads; ++head) {
      if (std::byte* slot = slots_[row * entries.heads + head]) visit(entries.at(row, head), slot);
    }
  });
}

void Entries::append(const View& entries, const PageDirectory& directory, const CacheLists& cache) {
  const DirectoryReader reader(directory, entries.rows);
  slots_.assign(static_cast<size_t>(entries.rows) * entries.heads, nullptr);
  for (const SequenceRecord& sequence : reader.sequences()) {
    for (int head = 0; head < entries.heads; ++head) {
      const DirectoryReader::List list = reader.list(sequence, cache, head, sequence.rowCount);
      for (int row = sequence.firstRow; row < sequence.firstRow + sequence.rowCount; ++row) {
        const RowRecord& record = reader.row(row);
        if (!record.stored) continue;
        check(record.hiddenEntries < std::min(list.length, sequence.rowCount), "a row has no slot in its page list");
        slots_[row * entries.heads + head] = slotOf(cache.pool, list, list.length - 1 - record.hiddenEntries);
      }
    }
  }
  store(entries, cache.pool);
}

void Entries::read(const PageDirectory& directory, const CacheLists& cache, int firstEntry, const View& target) {
  const DirectoryReader reader(directory, INT32_MAX);
  slots_.resize(static_cast<size_t>(target.rows) * target.heads);
  for (int head = 0; head < target.heads; ++head) {
    const DirectoryReader::List list = reader.list(reader.sequences()[0], cache, head);
    check(target.rows <= list.length - firstEntry, "the entries run past the end of their list");
    for (int row = 0; row < target.rows; ++row)
      slots_[row * target.heads + head] = slotOf(cache.pool, list, firstEntry + row);
  }
  load(cache.pool, target);
}

void Entries::readSlots(const PagePool& pool, const int32_t* slots, const View& target) {
  findSlots(pool, slots, target.rows);
  load(pool, target);
}

void Entries::writeSlots(const View& source, const int32_t* slots, const PagePool& pool) {
  findSlots(pool, slots, source.rows);
  store(source, pool);
}

void Entries::copyPages(const PageCopies& copies) {
  for (const PagePair& pair : std::span(copies.pairs, copies.count))
    check(copies.holds(pair), "a page lies outside the pool");
  const size_t bytes = copies.source.pageBytes();
  context_.forEachRow(copies.count, bytes / sizeof(float), [&](int index, int) {
    const PagePair& pair = copies.pairs[index];
    std::memmove(copies.target.data + pair.target * bytes, copies.source.data + pair.source * bytes, bytes);
  });
}

void Entries::findSlots(const PagePool& pool, const int32_t* slots, int count) {
  slots_.resize(count);
  for (int row = 0; row < count; ++row) {
    check(pool.holdsSlot(slots[row]), "a slot lies outside the pool");
    slots_[row] = pool.data + slots[row] * pool.entryBytes();
  }
}

void Entries::store(const View& entries, const PagePool& pool) {
  forEachSlot(entries, [&](const float* values, std::byte* slot) { context_.form.storeEntry(values, pool, slot); });
}

void Entries::load(const PagePool& pool, const View& target) {
  forEachSlot(target, [&](float* values, const std::byte* slot) { context_.form.loadEntry(slot, pool, values); });
}

}  // namespace headshard::cpu
