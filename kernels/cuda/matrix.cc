#include "cuda/matrix.h"

#include <algorithm>

#include "cpu/stored_blocks.h"

namespace headshard::cuda {
namespace {

// Whole sectors of the GPU's cache.
constexpr int kRowAlignment = 32;

template <WeightType Type>
void packCodes(const uint8_t* codes, uint8_t* low, uint8_t* high) {
  constexpr Format kFormat = formatOf(Type);
  if constexpr (Type == WeightType::Q8_0) {
    std::memcpy(low, codes, kBlockColumns);
  } else if constexpr (Type == WeightType::IQ4_NL) {
    for (int byte = 0; byte < kFormat.codeBytes; ++byte) low[byte] = codes[2 * byte] | codes[2 * byte + 1] << 4;
  } else {
    uint32_t lowWords[4] = {}, highWords[2] = {};
    for (int four = 0; four < kBlockColumns / 4; ++four) {
      const uint32_t word = cpu::loadUnaligned<uint32_t>(codes + 4 * four);
      const int bit = four * kFormat.highBytes / 4;
      lowWords[four / 2] |= (word & 0x0f0f0f0f) << (4 * (four % 2));
      highWords[bit / 8] |= ((word >> 4) & 0x03030303) << (bit % 8);
    }
    std::memcpy(low, lowWords, kFormat.codeBytes);
    std::memcpy(high, highWords, kFormat.highBytes);
  }
}

template <WeightType Type>
void packRow(const Weights& weights, int columns, const uint8_t* stored, uint8_t* row) {
  constexpr Format kFormat = formatOf(Type);
  if constexpr (kFormat.quantized()) {
    const Planes planes = planesOf(kFormat, weights.blocks);
    for (int block = 0; block < weights.blocks; ++block) {
      const int storedBlock = block + weights.superblockPhase;
      const cpu::DecodedBlock decoded = cpu::decodeStoredBlock<Type>(stored, storedBlock);
      packCodes<Type>(decoded.codes, row + block * kFormat.codeBytes, row + planes.high + block * kFormat.highBytes);
      uint8_t* scales = row + planes.scales + block * kFormat.scaleBytes;
      if constexpr (kFormat.nested) {
        std::memcpy(scales, decoded.multipliers, 2);
        std::memcpy(row + planes.superscales + storedBlock / kBlocksPerSuperblock * 4, decoded.scales, 4);
      } else {
        std::memcpy(scales, decoded.scales, kFormat.scaleBytes);
      }
    }
  } else {
    std::memcpy(row, stored, columns * storedBlock(Type).bytes);
  }
}

}  // namespace

DeviceMatrix::DeviceMatrix(const MatrixShape& shape, WeightArena& arena, Transfers& transfers) : Matrix(shape) {
  const Format format = formatOf(shape.type);
  const int leadingColumns = shape.skippedColumns % kBlockColumns, phase = shape.skippedColumns / kBlockColumns;
  const int blocks = divideUp(leadingColumns + shape.columns, kBlockColumns);
  const int superblocks = format.nested ? divideUp(phase + blocks, kBlocksPerSuperblock) : 0;
  const int rowBytes = roundUp(planesOf(format, blocks).superscales + 4 * superblocks, kRowAlignment);
  const size_t bytes = static_cast<size_t>(shape.rows) * rowBytes;
  data_ = arena.allocate(bytes);
  weights_ = {data_, shape.type, shape.rows, blocks, leadingColumns, phase, rowBytes};
  transfers.zero(data_, bytes);
}

void DeviceMatrix::fill(int firstRow, int rowCount, const std::byte* stored, size_t rowStride, Transfers& transfers) {
  const size_t rowBytes = weights_.rowBytes;
  std::vector<std::byte> packed(rowCount * rowBytes);
  cpu::withWeightType(shape.type, [&]<WeightType Type>(cpu::WeightTag<Type>) {
    for (int row = 0; row < rowCount; ++row) {
      packRow<Type>(weights_, shape.columns, reinterpret_cast<const uint8_t*>(stored + row * rowStride),
                    reinterpret_cast<uint8_t*>(packed.data() + row * rowBytes));
    }
  });
  transfers.write(data_ + firstRow * rowBytes, packed);
}

}  // namespace headshard::cuda
