// Operations on one row at a time.
#include "cpu/vector/int8_entries.h"

namespace headshard::cpu::HEADSHARD_FORM {
namespace {

INLINE void roundToBytes(const float* values, InputBlock& block) {
  constexpr int kVectors = kBlockColumns / kLanes;
  Floats vectors[kVectors], largest{}, notFinite{};
  UNROLLED_FOR (index, kVectors) {
    vectors[index] = load(values + index * kLanes);
    largest = larger(largest, Floats(Words(vectors[index]) & 0x7fffffff));
    notFinite = multiplyAdd(vectors[index], Floats{}, notFinite);
  }
  const float scale = largestLane(largest) * (1.0f / 127);
  const Floats inverse = splat(scale > 1e-30f ? 1 / scale : 0);
  // Rounding would hide a NaN, so the sums carry it on.
  Floats halfSums[2] = {notFinite, notFinite};
  UNROLLED_FOR (index, kVectors) {
    const Floats shifted = multiplyAdd(vectors[index], inverse, splat(kRoundingShift));
    storeBytes(block.values + index * kLanes, Ints(Words(shifted) - Words(splat(kRoundingShift))));
    halfSums[2 * index / kVectors] += shifted - kRoundingShift;
  }
  const float low = sumLanes(halfSums[0]), high = sumLanes(halfSums[1]);
  block.scale = scale;
  block.sum = (low + high) * scale;
  block.halfSums[0] = low * scale;
  block.halfSums[1] = high * scale;
}

using Halves = uint16_t __attribute__((vector_size(kVectorBytes / 2)));

INLINE Halves narrow(Floats values) {
  // Rounding could carry a NaN's bits over into a zero.
  return __builtin_convertvector(roundToBfloat(values == values ? values : splat(__builtin_nanf(""))) >> 16, Halves);
}

INLINE Floats sigmoid(Floats x) { return 1.0f / (1.0f + powerOfTwo(smaller(splat(126), x * -kLog2OfE))); }

INLINE Floats activated(Activation activation, Floats x) {
  // GELU in its tanh form, since (1 + tanh y) / 2 is the sigmoid of 2y.
  const Floats share = sigmoid(activation == Activation::Gelu ? x * (1.5957691216f + 0.0713548163f * x * x) : x);
  return activation == Activation::Sigmoid ? share : x * share;
}

}  // namespace

void prepareInput(InputKind kind, const float* values, int count, int leadingZeros, int blocks, size_t blockStride,
                  std::byte* target) {
  for (int block = 0; block < blocks; ++block, target += blockStride) {
    const int first = block * kBlockColumns - leadingZeros;
    float padded[kBlockColumns];
    const float* source = padded;
    if (first >= 0 && first + kBlockColumns <= count) {
      source = values + first;
    } else {
      for (int index = first; index < first + kBlockColumns; ++index) {
        padded[index - first] = index >= 0 && index < count ? values[index] : 0;
      }
    }
    if (kind == InputKind::Bytes) {
      roundToBytes(source, *reinterpret_cast<InputBlock*>(target));
    } else if (kind == InputKind::Floats) {
      std::memcpy(target, source, sizeof padded);
    } else {
      UNROLLED_FOR (index, kBlockColumns / kLanes)
        store(target + 2 * index * kLanes, narrow(load(source + index * kLanes)));
    }
  }
}

void addScaled(const float* source, float factor, int count, float* target) {
  forEachVector(count, [&](int index, auto lanes) {
    const Floats sum = multiplyAdd(loadFloats(source + index, lanes), splat(factor), loadFloats(target + index, lanes));
    storeFloats(target + index, sum, lanes);
  });
}

void multiply(const float* factors, int factorCount, int count, float* target) {
  const Floats first = splat(*factors);
  forEachVector(count, [&](int index, auto lanes) {
    const Floats factor = factorCount == 1 ? first : loadFloats(factors + index, lanes);
    storeFloats(target + index, loadFloats(target + index, lanes) * factor, lanes);
  });
}

void rmsNorm(const float* source, const float* gain, float epsilon, int count, float* target) {
  Floats squares{};
  forEachVector(count, [&](int index, auto lanes) {
    const Floats values = loadFloats(source + index, lanes);
    squares = multiplyAdd(values, values, squares);
  });
  const float inverse = 1 / __builtin_sqrtf(sumLanes(squares) / count + epsilon);
  forEachVector(count, [&](int index, auto lanes) {
    storeFloats(target + index, loadFloats(source + index, lanes) * inverse * loadFloats(gain + index, lanes), lanes);
  });
}

void layerNorm(const float* source, const float* gain, const float* bias, float epsilon, int count, float* target) {
  Floats sums{}, squares{};
  forEachVector(count, [&](int index, auto lanes) { sums += loadFloats(source + index, lanes); });
  const float mean = sumLanes(sums) / count;
  forEachVector(count, [&](int index, auto lanes) {
    Floats centred = loadFloats(source + index, lanes) - mean;
    if (lanes < kLanes) centred = laneIndices() < int{lanes} ? centred : Floats{};
    squares = multiplyAdd(centred, centred, squares);
  });
  const float inverse = 1 / __builtin_sqrtf(sumLanes(squares) / count + epsilon);
  forEachVector(count, [&](int index, auto lanes) {
    const Floats normed = (loadFloats(source + index, lanes) - mean) * inverse;
    storeFloats(target + index, multiplyAdd(normed, loadFloats(gain + index, lanes), loadFloats(bias + index, lanes)),
                lanes);
  });
}

void rotate(const float* __restrict table, bool interleaved, int count, float* __restrict target) {
  const int pairs = count / 2;
  const auto turn = [&](int pair, float& first, float& second) {
    const float cosine = table[pair], sine = table[pairs + pair], x = first, y = second;
    first = x * cosine - y * sine;
    second = y * cosine + x * sine;
  };
  if (interleaved) {
    for (int pair = 0; pair < pairs; ++pair) turn(pair, target[2 * pair], target[2 * pair + 1]);
  } else {
    for (int pair = 0; pair < pairs; ++pair) turn(pair, target[pair], target[pairs + pair]);
  }
}

void activate(Activation activation, int count, float* target) {
  forEachVector(count, [&](int index, auto lanes) {
    storeFloats(target + index, activated(activation, loadFloats(target + index, lanes)), lanes);
  });
}

void gate(Activation activation, const float* gates, int count, float* target) {
  forEachVector(count, [&](int index, auto lanes) {
    const Floats factors = activated(activation, loadFloats(gates + index, lanes));
    storeFloats(target + index, factors * loadFloats(target + index, lanes), lanes);
  });
}

void storeEntry(const float* source, const PagePool& pool, std::byte* slot) {
  if (pool.type == ElementType::Float32) {
    std::memcpy(slot, source, pool.entryBytes());
  } else if (pool.type == ElementType::Int8) {
    quantizeEntry(source, pool, slot);
  } else {
    forEachVector(pool.width, [&](int index, auto lanes) {
      const Halves rounded = narrow(loadFloats(source + index, lanes));
      std::memcpy(slot + 2 * index, &rounded, 2 * lanes);
    });
  }
}

void loadEntry(const std::byte* slot, const PagePool& pool, float* target) {
  if (pool.type == ElementType::Float32) {
    std::memcpy(target, slot, pool.entryBytes());
  } else if (pool.type == ElementType::Int8) {
    widenEntry(slot, pool, {0, pool.width}, target);
  } else {
    forEachVector(pool.width, [&](int index, auto lanes) {
      Halves bfloats{};
      std::memcpy(&bfloats, slot + 2 * index, 2 * lanes);
      storeFloats(target + index, lowBfloat(__builtin_convertvector(bfloats, Words)), lanes);
    });
  }
}

int argmax(const float* values, int count) {
  Floats largest = splat(-kInfinity), notFinite{};
  Ints places{};
  forEachVector(count, [&](int index, auto lanes) {
    Floats vector = loadFloats(values + index, lanes);
    notFinite += vector * 0.0f;
    if (lanes < kLanes) vector = laneIndices() < int{lanes} ? vector : splat(-kInfinity);
    places = vector > largest ? index + Ints{} : places;
    largest = larger(vector, largest);
  });
  if (sumLanes(notFinite) != 0) return -1;
  const float best = largestLane(largest);
  int first = count;
  for (int lane = 0; lane < kLanes; ++lane) {
    if (largest[lane] == best) first = smaller(first, places[lane] + lane);
  }
  return first;
}

double exponentiate(const float* values, float shift, float factor, int count, float* target) {
  // Short float sums into a double one, or a large vocabulary's tail would be rounded away.
  constexpr int kRun = 32 * kLanes;
  double total = 0;
  for (int first = 0; first < count; first += kRun) {
    Floats sums{};
    forEachVector(smaller(kRun, count - first), [&](int index, auto lanes) {
      Floats powers = powerOfTwo((loadFloats(values + first + index, lanes) - shift) * (factor * kLog2OfE));
      if (lanes < kLanes) powers = laneIndices() < int{lanes} ? powers : Floats{};
      storeFloats(target + first + index, powers, lanes);
      sums += powers;
    });
    total += sumLanes(sums);
  }
  return total;
}

int softmax(float* values, int count, float margin) {
  // Being finite, it keeps minus infinity from being counted, or subtracted from itself.
  constexpr float kLowest = -__FLT_MAX__;
  const auto logitsAt = [&](int index, auto lanes) {
    const Floats logits = loadFloats(values + index, lanes);
    if (lanes == kLanes) return logits;
    return laneIndices() < int{lanes} ? logits : splat(-kInfinity);
  };
  Floats largest = splat(kLowest), earlier = largest;
  // Two chains in turn, since each step waits for the one before it.
  forEachVector(
      count, [&](int index, auto lanes) { earlier = std::exchange(largest, larger(logitsAt(index, lanes), earlier)); });
  const float shift = largestLane(larger(largest, earlier)), least = larger(shift - margin, kLowest);
  Ints peaks{};
  if (margin >= 0) forEachVector(count, [&](int index, auto lanes) { peaks -= logitsAt(index, lanes) >= least; });
  const double sum = exponentiate(values, shift, 1, count, values);
  const float inverse = sum == 0 ? 0 : 1 / sum;
  forEachVector(count, [&](int index, auto lanes) {
    storeFloats(values + index, loadFloats(values + index, lanes) * inverse, lanes);
  });
  return sumLanes(toFloats(peaks));
}

}  // namespace headshard::cpu::HEADSHARD_FORM
