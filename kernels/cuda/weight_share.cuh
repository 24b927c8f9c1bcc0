#pragma once

#include "cuda/kernel.cuh"
#include "cuda/weight_layout.h"

namespace headshard::cuda {

// Four lanes share a step of a row, and each takes four pieces of it.
inline constexpr int kShares = 4;
inline constexpr int kSharePieces = 4;

// A quantised share is one block, which has one scale. Floats take turns instead, so that the lanes' loads adjoin.
constexpr int columnOfPiece(bool quantized, int step, int share, int piece) {
  return step * kStepColumns + kPieceValues * (quantized ? kSharePieces * share + piece : kShares * piece + share);
}

// One lane's part of a step, in registers as it is stored. Beyond the end of the row it is zeros.
template <WeightType Type>
class WeightShare {
 public:
  __device__ void load(const Weights& weights, const std::byte* row, int step, int share) {
    constexpr Format kFormat = formatOf(Type);
    *this = {};
    if constexpr (kFormat.quantized()) {
      const int block = step * kStepBlocks + share;
      if (block >= weights.blocks) return;
      const Planes planes = planesOf(kFormat, weights.blocks);
      loadWords<kWords>(row + block * kFormat.codeBytes, 0);
      if constexpr (kFormat.highBytes == 4) high_.x = read<uint32_t>(row + planes.high, block);
      if constexpr (kFormat.highBytes == 8) high_ = read<uint2>(row + planes.high, block);
      if constexpr (kFormat.scaleBytes == 2) scales_ = read<uint16_t>(row + planes.scales, block);
      if constexpr (kFormat.scaleBytes == 4) scales_ = read<uint32_t>(row + planes.scales, block);
      if constexpr (kFormat.nested) {
        superscales_ =
            read<uint32_t>(row + planes.superscales, (block + weights.superblockPhase) / kBlocksPerSuperblock);
      }
    } else {
#pragma unroll
      for (int piece = 0; piece < kSharePieces; ++piece) {
        const int column = columnOfPiece(false, step, share, piece);
        if (column >= weights.paddedColumns()) continue;
        loadWords<kPieceWords>(row + column * (kFormat.codeBytes / kBlockColumns), piece * kPieceWords);
      }
    }
  }

  // Unless `Exact`, a value may be off by far less than bfloat16 can show.
  template <bool Exact>
  __device__ void decode(int piece, Piece& values) const {
#pragma unroll
    for (int index = 0; index < kPieceValues; ++index) {
      if constexpr (Type == WeightType::F32) {
        values[index] = __uint_as_float(words_[piece * kPieceWords + index]);
      } else if constexpr (Type == WeightType::F16) {
        values[index] = fromFloat16(words_[piece * kPieceWords + index / 2] >> (16 * (index % 2)));
      } else if constexpr (Type == WeightType::BF16) {
        const uint32_t pair = words_[piece * kPieceWords + index / 2];
        values[index] = index % 2 ? highBfloat(pair) : lowBfloat(pair);
      } else {
        values[index] = dequantize<Exact>(piece, fourCodes(2 * piece + index / 4), index % 4);
      }
    }
  }

  __device__ uint4 bfloats(int piece) const {
    if constexpr (Type == WeightType::BF16) {
      return {words_[4 * piece], words_[4 * piece + 1], words_[4 * piece + 2], words_[4 * piece + 3]};
    } else {
      Piece values;
      decode<false>(piece, values);
      return toBfloats(values);
    }
  }

 private:
  static constexpr int kWords = formatOf(Type).codeBytes / 4;
  static constexpr int kPieceWords = kWords / kSharePieces;
  static constexpr int kHighBits = formatOf(Type).highBytes / 4;
  static constexpr bool kByteCodes = Type == WeightType::Q8_0 || Type == WeightType::IQ4_NL;

  template <class T>
  __device__ static T read(const std::byte* plane, int index) {
    return __ldg(reinterpret_cast<const T*>(plane) + index);
  }

  template <int Count>
  __device__ void loadWords(const std::byte* source, int first) {
#pragma unroll
    for (int word = 0; word < Count; word += 4) {
      const uint4 four = read<uint4>(source, word / 4);
      words_[first + word] = four.x;
      words_[first + word + 1] = four.y;
      words_[first + word + 2] = four.z;
      words_[first + word + 3] = four.w;
    }
  }

  // Codes 4 * four and the next three, a byte each.
  __device__ uint32_t fourCodes(int four) const {
    if constexpr (Type == WeightType::Q8_0) {
      return words_[four];
    } else if constexpr (Type == WeightType::IQ4_NL) {
      // The sixteen levels, plus 128, in two tables of eight bytes. A nibble's top bit says which.
      const uint32_t nibbles = words_[four / 2] >> (16 * (four % 2));
      const uint32_t lower = __byte_perm(0x3f2d1801, 0x766a5d4f, nibbles & 0x7777);
      const uint32_t upper = __byte_perm(0xa6998d81, 0xf1d9c5b5, nibbles & 0x7777);
      return __byte_perm(lower, upper, 0x3210 | (nibbles & 0x8888) >> 1);
    } else {
      const uint32_t low = (words_[four / 2] >> (4 * (four % 2))) & 0x0f0f0f0f;
      const int bit = four * kHighBits;
      return low | ((bit < 8 ? high_.x : high_.y) >> (bit % 8) & 0x01010101 * ((1 << kHighBits) - 1)) << 4;
    }
  }

  template <bool Exact>
  __device__ float dequantize(int piece, uint32_t codes, int index) const {
    // Moving a code into the mantissa of a power of two adds the two, several times faster than converting it.
    constexpr float kBase = kByteCodes ? 32768 : 128;
    const float raised = __uint_as_float(kByteCodes ? __byte_perm(codes, 0x47000000, 0x7404 | index << 4)
                                                    : __byte_perm(codes, 0x43000000, 0x7044 | index << 8));
    constexpr bool kNested = formatOf(Type).nested;
    const uint32_t halves = kNested ? superscales_ : scales_;
    float scale = fromFloat16(halves);
    if constexpr (Type == WeightType::Q6_K || (!kNested && formatOf(Type).scaleBytes == 2)) {
      constexpr float kCentre = kByteCodes ? 128 : 8 << kHighBits;
      if constexpr (kNested) scale *= static_cast<int8_t>(scales_ >> (8 * (piece / 2)));
      return fmaf(raised, scale, -(kBase + kCentre) * scale);
    } else {
      float offset = fromFloat16(halves >> 16);
      if constexpr (kNested) {
        scale *= static_cast<float>(scales_ & 255);
        offset *= -static_cast<float>(scales_ >> 8);
      }
      return Exact ? fmaf(raised - kBase, scale, offset) : fmaf(raised, scale, fmaf(-kBase, scale, offset));
    }
  }

  uint32_t words_[kWords];
  uint2 high_;
  uint32_t scales_;
  uint32_t superscales_;
};

// A share of any type, exactly. Returns whether it is quantised, for `columnOfPiece`.
template <int Index = 0>
__device__ __forceinline__ bool decodeShare(const Weights& weights, const std::byte* row, int step, int share,
                                            Piece (&pieces)[kSharePieces]) {
  constexpr WeightType kType = static_cast<WeightType>(Index);
  if constexpr (Index + 1 < kWeightTypeCount) {
    if (weights.type != kType) return decodeShare<Index + 1>(weights, row, step, share, pieces);
  }
  WeightShare<kType> stored;
  stored.load(weights, row, step, share);
#pragma unroll
  for (int piece = 0; piece < kSharePieces; ++piece) stored.template decode<true>(piece, pieces[piece]);
  return formatOf(kType).quantized();
}

}  // namespace headshard::cuda
