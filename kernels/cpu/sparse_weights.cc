#include "cpu/sparse_weights.h"

#include "cpu/page_directory.h"

namespace headshard::cpu {

void sparsify(Context& context, const Sparsification& sparse) {
  const View& logits = sparse.logits;
  context.reserveThreadScratch(selectionBytes(logits.width));
  context.forEachRow(logits.rows * logits.heads, logits.width, [&](int index, int thread) {
    context.form.sparsifyRow(sparse, index / logits.heads, index % logits.heads, context.threadScratch(thread));
  });
}

void mixValues(Context& context, const ValueMix& mix) {
  const View& weights = mix.weights;
  const auto& [cache, columns] = mix.values;
  const DirectoryReader directory(mix.directory, INT32_MAX);
  std::vector<DirectoryReader::List> lists;
  for (int list = 0; list < cache.count; ++list) lists.push_back(directory.list(directory.sequences()[0], cache, list));
  const size_t widenedBytes = widenedTileBytes(cache.pool);
  context.reserveThreadScratch(widenedBytes + mixScratchBytes(weights.width, columns.count));
  // Head by head, so that a thread's values stay in its cache.
  context.forEachRow(weights.heads * weights.rows, weights.width + columns.count, [&](int index, int thread) {
    const int head = index / weights.rows, row = index % weights.rows;
    const DirectoryReader::List& list = lists[mix.listOf(head)];
    std::byte* widened = context.threadScratch(thread);
    context.form.mixRow({weights.at(row, head),
                         0,
                         std::min(weights.width, list.length),
                         {cache.pool, list.pages.data(), columns},
                         mix.output.at(row, head),
                         widened,
                         widened + widenedBytes});
  });
}

}  // namespace headshard::cpu
