// Reads a prompt's keys and queries as floats, with their parts end to end.
#pragma once

#include "cpu/prefill_tasks.h"
#include "cpu/vector/key_tiles.h"

namespace headshard::cpu::HEADSHARD_FORM {

class PromptKeys {
 public:
  PromptKeys(const HeadGroup& group, float* widened) : partCount_(group.keyPartCount), widened_(widened) {
    for (int part = 0; part < partCount_; ++part) {
      const PagedEntries& keys = group.keys[part];
      const size_t size = bytesOf(keys.pool.type);
      const size_t end = size == 1 ? keys.pool.entryBytes() : size * (keys.columns.start + keys.columns.count);
      parts_[part] = {keys, keys.pool.pageBytes(), keys.pool.entryBytes(), size * keys.columns.start, end};
    }
  }

  INLINE void prefetch(int entry) const {
    for (const Part& part : parts()) {
      const std::byte* slot = part.slotOf(entry);
      for (size_t byte = part.firstByte; byte < part.endByte; byte += 64) __builtin_prefetch(slot + byte, 0, 2);
    }
  }

  // Writes nothing past the key's width.
  INLINE void read(int entry, float* target) const {
    for (const Part& part : parts()) {
      const std::byte* slot = part.slotOf(entry);
      const auto [start, count] = part.columns;
      if (part.pool.type == ElementType::Bfloat16) {
        const uint16_t* source = reinterpret_cast<const uint16_t*>(slot) + start;
        forEachVector(count, [&](int column, auto lanes) {
          const Words pairs = loadPartial(source + column, 2 * lanes);
          const Words spread = interleave<0>(Words(lowBfloat(pairs)), Words(highBfloat(pairs)));
          storeFloats(target + column, Floats(spread), lanes);
        });
      } else {
        const float* source = floatsOf(part, slot, widened_) + start;
        forEachVector(count, [&](int column, auto lanes) {
          storeFloats(target + column, loadFloats(source + column, lanes), lanes);
        });
      }
      target += count;
    }
  }

  // A vector of entries as one vector per column, `stride` vectors apart.
  void transpose(const int* entries, Floats* target, int stride) const {
    for (const Part& part : parts()) {
      if (part.pool.type == ElementType::Bfloat16) {
        const uint16_t* keys[kLanes];
        for (int lane = 0; lane < kLanes; ++lane)
          keys[lane] = reinterpret_cast<const uint16_t*>(part.slotOf(entries[lane]));
        transposeKeys(keys, part.columns, target, stride);
      } else {
        const float* keys[kLanes];
        for (int lane = 0; lane < kLanes; ++lane)
          keys[lane] = floatsOf(part, part.slotOf(entries[lane]), widened_ + lane * part.pool.width);
        transposeKeys(keys, part.columns, target, stride);
      }
      target += part.columns.count * stride;
    }
  }

 private:
  struct Part : PagedEntries {
    size_t pageBytes;
    size_t entryBytes;
    size_t firstByte;
    size_t endByte;

    INLINE const std::byte* slotOf(int entry) const {
      return pool.data + pages[entry / pool.pageEntries] * pageBytes + entry % pool.pageEntries * entryBytes;
    }
  };

  INLINE std::span<const Part> parts() const { return {parts_, parts_ + partCount_}; }

  static INLINE const float* floatsOf(const Part& part, const std::byte* slot, float* widened) {
    if (part.pool.type == ElementType::Float32) return reinterpret_cast<const float*>(slot);
    widenEntry(slot, part.pool, part.columns, widened);
    return widened;
  }

  Part parts_[kMaxKeyParts];
  const int partCount_;
  float* const widened_;
};

struct QueryPlace {
  int row;
  int head;
};

INLINE void readPromptQuery(const Prompt& prompt, QueryPlace place, float* target) {
  for (const KeyPart& part : std::span(prompt.keyParts, prompt.keyPartCount)) {
    const float* source = part.queries.at(place.row, place.head);
    forEachVector(part.queries.width, [&](int column, auto lanes) {
      storeFloats(target + column, loadFloats(source + column, lanes), lanes);
    });
    target += part.queries.width;
  }
}

// A vector of queries as one vector per column, `stride` vectors apart.
inline void transposePromptQueries(const Prompt& prompt, const QueryPlace* places, Floats* target, int stride) {
  for (const KeyPart& part : std::span(prompt.keyParts, prompt.keyPartCount)) {
    const float* queries[kLanes];
    for (int lane = 0; lane < kLanes; ++lane) queries[lane] = part.queries.at(places[lane].row, places[lane].head);
    transposeKeys(queries, {0, part.queries.width}, target, stride);
    target += part.queries.width * stride;
  }
}

INLINE Floats* asVectors(float* values) { return reinterpret_cast<Floats*>(values); }

// A band of rows that lie `rowStride` apart, times some vectors of a transposed tile. A short band repeats its last
// row.
template <int Vectors>
INLINE void multiplyBand(const float* first, size_t rowStride, int count, const Floats* tile, size_t tileStride,
                         int columns, Floats (&sums)[kBand][Vectors]) {
  const float* rows[kBand];
  UNROLLED_FOR (row, kBand) {
    rows[row] = first + smaller(row, count - 1) * rowStride;
    UNROLLED_FOR (vector, Vectors) sums[row][vector] = Floats{};
  }
  addProducts(rows, tile, columns, sums, tileStride);
}

}  // namespace headshard::cpu::HEADSHARD_FORM
