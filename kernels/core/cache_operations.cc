// The interpreter's operations on the KV cache, and on the scores that decide what it keeps.
#include <cmath>

#include "core/program.h"

namespace headshard {
namespace {

// Returns how many parts there are.
int readKeyParts(ProgramReader& in, const View& output, KeyPart (&parts)[kMaxKeyParts]) {
  const int count = in.keyParts(output.rows, parts);
  check(parts[0].queries.heads == output.heads, "the output does not fit the queries");
  return count;
}

struct SlotRows {
  PagePool pool;
  const int32_t* slots;
  View rows;
};

SlotRows readSlotRows(ProgramReader& in, int rows) {
  const SlotRows read{in.pool(), in.records<const int32_t>(in.count(), rows), in.flatView(rows)};
  check(read.rows.width == read.pool.width, "the entries do not fit the cache");
  return read;
}

}  // namespace

void Interpreter::append(ProgramReader& in, int rows) {
  const View entries = in.view(rows);
  const PageDirectory directory = in.directory();
  const CacheLists cache = in.cacheLists();
  check(entries.heads == cache.count && entries.width == cache.pool.width, "the entries do not fit the cache");
  backend_.append(entries, directory, cache);
}

void Interpreter::attend(ProgramReader& in, int rows) {
  Attention attention{};
  attention.directory = in.directory();
  attention.values = in.cachedColumns();
  attention.scale = in.real();
  const View output = attention.output.values = in.view(rows);
  if (in.count()) attention.output.logSumExp = in.perHeadOf(output);
  const CacheLists& cache = attention.values.cache;
  check(output.heads % cache.count == 0, "the query heads do not divide among the cache heads");
  check(output.width == attention.values.columns.count, "the output does not fit the values");

  attention.keyPartCount = readKeyParts(in, output, attention.keyParts);
  for (const KeyPart& part : std::span(attention.keyParts, attention.keyPartCount)) {
    check(cache.count % part.keys.cache.count == 0 && part.keys.cache.pool.type == cache.pool.type,
          "the keys' cache does not fit the values'");
  }
  if (in.count()) {
    const PagePool& bias = attention.bias = in.pool();
    check(bias.type == ElementType::Float32 && bias.width == 1 && bias.pageEntries == cache.pool.pageEntries,
          "the bias needs one float32 for each slot of the values' pages");
  }
  backend_.attend(attention);
}

void Interpreter::merge(ProgramReader& in, int rows) {
  const View source = in.view(rows);
  const View sourceLogSumExp = in.perHeadOf(source);
  backend_.merge({source, sourceLogSumExp}, PartialAttention{in.viewLike(source), in.perHeadOf(source)});
}

void Interpreter::readEntries(ProgramReader& in, int rows) {
  const PageDirectory directory = in.directory();
  const CacheLists cache = in.cacheLists();
  const int firstEntry = in.count();
  const View target = in.view(rows);
  check(directory.sequenceCount == 1, "entries are read from one sequence");
  check(target.heads == cache.count && target.width == cache.pool.width, "the entries do not fit the cache");
  backend_.readEntries(directory, cache, firstEntry, target);
}

void Interpreter::readSlots(ProgramReader& in, int rows) {
  const auto [pool, slots, target] = readSlotRows(in, rows);
  backend_.readSlots(pool, slots, target);
}

void Interpreter::writeSlots(ProgramReader& in, int rows) {
  const auto [pool, slots, source] = readSlotRows(in, rows);
  backend_.writeSlots(source, slots, pool);
}

void Interpreter::copyPages(ProgramReader& in, int count) {
  const PagePool source = in.pool();
  const int32_t* pairs = in.records<const int32_t>(in.count(), size_t{2} * count);
  const PagePool target = in.pool();
  check(source.type == target.type && source.pageEntries == target.pageEntries && source.width == target.width,
        "the pages of the two pools differ");
  if (count > 0) backend_.copyPages({source, reinterpret_cast<const PagePair*>(pairs), count, target});
}

void Interpreter::logits(ProgramReader& in, int rows) {
  KeyLogits logits{};
  logits.directory = in.directory();
  logits.scale = in.real();
  logits.target = in.view(rows);
  logits.keyPartCount = readKeyParts(in, logits.target, logits.keyParts);
  check(logits.directory.sequenceCount == 1, "logits are taken of one sequence");
  backend_.logits(logits);
}

void Interpreter::softmax(ProgramReader& in, int rows) {
  const View values = in.view(rows);
  PeakCounts peaks{};
  if (in.count()) {
    const float ratio = in.real();
    check(ratio >= 0 && ratio <= 1, "the ratio must be from 0 to 1");
    peaks = {-std::log(ratio), in.perHeadOf(values)};
  }
  backend_.softmax(values, peaks);
}

void Interpreter::sumRows(ProgramReader& in, int rows) {
  const View source = in.view(rows), target = in.view(1);
  check(source.heads == target.heads && source.width == target.width, "two views differ in shape");
  backend_.sumRows(source, target);
}

void Interpreter::matchNeighbours(ProgramReader& in, int count) {
  const View keys = in.flatView(in.count());
  const int firstIndex = in.count();
  const Matching matching{keys, in.records<const int32_t>(firstIndex, count), count, in.count(),
                          in.records<Match>(0, count - count / 2)};
  check(matching.chunk >= 2 && matching.chunk <= kMaxMatchChunk && matching.chunk % 2 == 0,
        "a chunk must be an even number from 2 to 1024");
  check(static_cast<const void*>(matching.matches) != matching.order - firstIndex,
        "the matches would overwrite the order");
  if (count > 0) backend_.matchNeighbours(matching);
}

void Interpreter::mixRows(ProgramReader& in, int count) {
  const View values = in.flatView(in.count());
  const std::span<const int32_t> words = in.records<const int32_t>();
  check(count * sizeof(MixRecord) <= words.size_bytes(), "a buffer holds too few records");
  if (count > 0) backend_.mixRows({words.data(), std::ssize(words), count}, values);
}

}  // namespace headshard
