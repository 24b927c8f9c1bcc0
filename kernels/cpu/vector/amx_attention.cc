// Attention on AMX. Logits come out as [entry][row], where keys need no rearranging and the softmax crosses no lanes.
// The weights are then transposed, which is cheaper than transposing the values.
#include "cpu/vector/amx.h"
#include "cpu/vector/row_softmax.h"

namespace headshard::cpu::HEADSHARD_FORM {
namespace {

constexpr int kMostVectors = kMaxAttentionRows / kLanes;
// The entries that one tile of weights pairs up.
constexpr int kRun = 2 * kLanes;

// 2^x to 1e-4, which is finer than the bfloat16 that it becomes. Minus infinity gives 0.
INLINE Floats roughPowerOfTwo(Floats x) {
  const Floats fraction = _mm512_reduce_ps(x, _MM_FROUND_TO_NEG_INF | _MM_FROUND_NO_EXC);
  Floats power = multiplyAdd(splat(0.0771190897f), fraction, splat(0.2275643945f));
  power = multiplyAdd(power, fraction, splat(0.6951461434f));
  return _mm512_scalef_ps(multiplyAdd(power, fraction, splat(1)), x);
}

template <class Element, int Vectors>
class TileAttention {
  using PerRow = Floats[Vectors];
  static constexpr int kTile = kMaxTileEntries;

 public:
  explicit TileAttention(const AttentionTask& task)
      : task_(task),
        entries_(task),
        softmax_(task),
        keyChunks_(entries_.keyChunks),
        valueChunks_(chunksOf(task.values.columns.count)),

        queries_(reinterpret_cast<PerRow*>(task.scratch)),
        outputs_(reinterpret_cast<Chunk*>(queries_ + keyChunks_ * kLanes)),
        operands_(reinterpret_cast<Tile*>(outputs_ + Vectors * kLanes * valueChunks_)) {}

  void run() {
    configureTiles();
    entries_.startPrefetching(kTile, kTile / kRun * (keyChunks_ + 4 * Vectors + valueChunks_));
    transposeQueries<1>(task_, queries_, [](Chunk query, int) { return pairColumns(query); });
    std::memset(outputs_, 0, sizeof(Chunk) * Vectors * kLanes * valueChunks_);
    for (int first = task_.begin; first < task_.end; first += kTile) {
      const int count = smaller(kTile, task_.end - first), runs = (count + kRun - 1) / kRun;
      entries_.find(first, count, runs * kRun);
      for (int run = 0; run < runs; ++run) score(run);
      if (entries_.biased) softmax_.addBiases(logits_, entries_.biases, runs * kRun);
      softmax_.observe(logits_, first, runs * kRun);
      decayOutputs();
      weigh(runs);
      accumulate(runs);
    }
    for (int row = 0; row < task_.rowCount; ++row) {
      const float factor = softmax_.finish(row);
      for (int chunk = 0; chunk < valueChunks_; ++chunk) {
        writeOutput(task_, row, chunk, Elements<uint16_t>::restore(outputs_[row * valueChunks_ + chunk]), factor);
      }
    }
  }

 private:
  // Calls visit(first, Constant<1 or 2>) over the vectors of rows.
  template <class Visit>
  static INLINE void forEachVectorPair(const Visit& visit) {
    for (int vector = 0; vector + 2 <= Vectors; vector += 2) visit(vector, Constant<2>{});
    if constexpr (Vectors % 2) visit(Vectors - 1, Constant<1>{});
  }

  // A chunk of 16 entries' keys: in place if the entries follow one another, and otherwise copied.
  static INLINE TileAddress findKeys(const Element* const* entries, bool consecutive, int width, int start, int columns,
                                     Tile& copy) {
    if (std::is_same_v<Element, uint16_t> && consecutive && columns >= kChunkColumns)
      return {entries[0] + start, width * sizeof(Element)};
    for (int entry = 0; entry < kLanes; ++entry) copy[entry] = readColumnPairs(entries[entry] + start, columns);
    return {copy};
  }

  static INLINE bool areConsecutive(const Element* const* entries, int width) {
    using Addresses = uint64_t __attribute__((vector_size(kVectorBytes)));
    const Addresses step = load<Addresses>(entries + 1) - load<Addresses>(entries),
                    later = load<Addresses>(entries + 8) - load<Addresses>(entries + 7);
    const uint64_t bytes = width * sizeof(Element);
    const __m512i differences = __m512i((step ^ bytes) | (later ^ bytes));
    return _mm512_test_epi64_mask(differences, differences) == 0;
  }

  __attribute__((noinline)) void score(int run) {
    TileAddress(*keys)[2] = reinterpret_cast<TileAddress(*)[2]>(operands_ + 2 * keyChunks_);
    for (int part = 0; part < task_.keyPartCount; ++part) {
      const PagedEntries& source = task_.keys[part];
      UNROLLED_FOR (half, 2) {
        const Element* const* entries = entries_.keys[part] + run * kRun + half * kLanes;
        const bool consecutive = areConsecutive(entries, source.pool.width);
        for (int chunk = entries_.firstKeyChunk[part], start = 0; start < source.columns.count;
             ++chunk, start += kChunkColumns) {
          keys[chunk][half] = findKeys(entries, consecutive, source.pool.width, source.columns.start + start,
                                       source.columns.count - start, operands_[2 * chunk + half]);
        }
      }
    }
    forEachVectorPair([&](int vector, auto count) {
      using Sums = TileSums<2, count()>;
      Sums::zero();
      for (int chunk = 0; chunk < keyChunks_; ++chunk) {
        if (vector == 0) entries_.tick();
        Sums::addProduct(
            [&](int half) { return keys[chunk][half]; },
            [&](int next) { return TileAddress{&queries_[chunk * kLanes][vector + next], sizeof(PerRow)}; });
      }
      Sums::store([&](int half, int next) {
        return TileAddress{&logits_[run * kRun + half * kLanes][vector + next], sizeof(PerRow)};
      });
    });
  }

  // A row's largest logit soon stops changing, so most tiles leave most rows alone.
  void decayOutputs() {
    for (int vector = 0; vector < Vectors; ++vector) {
      const Floats decays = softmax_.decays[vector];
      for (unsigned changed = _mm512_cmpneq_ps_mask(decays, splat(1)); changed; changed &= changed - 1) {
        const int lane = __builtin_ctz(changed);
        Floats* row = outputs_[(vector * kLanes + lane) * valueChunks_].halves;
        const Floats decay = splat(softmax_.decays[vector][lane]);
        for (int index = 0; index < 2 * valueChunks_; ++index) row[index] *= decay;
      }
    }
  }

  __attribute__((noinline)) void weigh(int runs) {
    for (int vector = 0; vector < Vectors; ++vector) {
      const Floats largest = softmax_.largest[vector];
      Floats sum = softmax_.sums[vector];
      for (int run = 0; run < runs; ++run) {
        Tile pairs;
        UNROLLED_FOR (pair, kLanes) {
          if (pair % 4 == 0) entries_.tick();
          const PerRow* logits = logits_ + run * kRun + 2 * pair;
          const Floats first = roughPowerOfTwo(logits[0][vector] - largest),
                       second = roughPowerOfTwo(logits[1][vector] - largest);
          sum += first + second;
          pairs[pair] = pairUp(first, second);
        }
        transpose(pairs);
        UNROLLED_FOR (row, kLanes) weights_[vector][run][row] = pairs[row];
      }
      softmax_.sums[vector] = sum;
    }
  }

  INLINE void pairValues(int chunk, int runs) {
    const int start = chunk * kChunkColumns;
    Tile* target = operands_ + chunk % 2 * 2 * runs;
    const auto copy = [&, first = task_.values.columns.start + start](auto columns) {
      for (int run = 0; run < runs; ++run) {
        entries_.tick();
        UNROLLED_FOR (pair, kLanes)
          pairEntries(entries_.values + run * kRun + 2 * pair, first, columns, target[2 * run] + pair,
                      target[2 * run + 1] + pair);
      }
    };
    const int rest = task_.values.columns.count - start;
    rest >= kChunkColumns ? copy(Constant<kChunkColumns>{}) : copy(rest);
  }

  // Tile loads cannot take data from recent stores, so each chunk is paired up one ahead of its use.
  __attribute__((noinline)) void accumulate(int runs) {
    pairValues(0, runs);
    for (int chunk = 0; chunk < valueChunks_; ++chunk) {
      if (chunk + 1 < valueChunks_) pairValues(chunk + 1, runs);
      const Tile* values = operands_ + chunk % 2 * 2 * runs;
      forEachVectorPair([&](int vector, auto count) {
        using Sums = TileSums<count(), 2>;
        const auto outputs = [&](int next, int half) {
          return TileAddress{&outputs_[(vector + next) * kLanes * valueChunks_ + chunk].halves[half],
                             sizeof(Chunk) * valueChunks_};
        };
        Sums::load(outputs);
        for (int run = 0; run < runs; ++run) {
          Sums::addProduct([&](int next) { return TileAddress{weights_[vector + next][run]}; },
                           [&](int half) { return TileAddress{values[2 * run + half]}; });
        }
        Sums::store(outputs);
      });
    }
  }

  const AttentionTask& task_;
  TileEntries<Element> entries_;
  RowSoftmax<Vectors> softmax_;
  const int keyChunks_;
  const int valueChunks_;

  PerRow* const queries_;
  // [row][chunk]
  Chunk* const outputs_;
  // Copied keys, and later the paired values.
  Tile* const operands_;
  PerRow logits_[kMaxTileEntries];
  Tile weights_[Vectors][kMaxTileEntries / kRun];
};

double spinTiles(int rounds) {
  configureTiles();
  // Varied operands, since the processor runs faster on zeros.
  Tile operands;
  for (int row = 0; row < kLanes; ++row)
    operands[row] = (Words(laneIndices() + row * kLanes) * 0x9e3779b9 & 0x807f807f) | 0x3f003f00;
  const auto operand = [&](int) { return TileAddress{operands}; };
  TileSums<2, 2>::zero();
  TileSums<2, 2>::addProduct(operand, operand);
  const int products = rounds / 16;
  for (int round = 0; round < products; ++round) {
    multiplyAddTiles<0, 4, 6>();
    multiplyAddTiles<1, 4, 7>();
    multiplyAddTiles<2, 5, 6>();
    multiplyAddTiles<3, 5, 7>();
  }
  return 4.0 * products * 2 * kLanes * kLanes * kRun;
}

}  // namespace

extern constinit const BfloatKernels kBfloatKernels{
    .suits = suitsBfloats,
    .multiply = multiplyBfloats,
    .attention = {runForRows<TileAttention, kMostVectors>, kMaxAttentionRows},
    .attentionFromRows = 5,
    .spin = spinTiles,
};

}  // namespace headshard::cpu::HEADSHARD_FORM
