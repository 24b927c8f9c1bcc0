#include "cpu/packed_matrix.h"

#include "core/arithmetic.h"
#include "cpu/stored_blocks.h"

namespace headshard::cpu {
namespace {

template <class T>
void storeInLane(uint8_t* plane, int lane, T value) {
  std::memcpy(plane + lane * sizeof value, &value, sizeof value);
}

template <int Bits>
void packCodes(const uint8_t* codes, uint8_t* block, int lane) {
  uint32_t planes[Bits] = {};
  for (int step = 0; step < kBlockSteps; ++step) {
    const uint32_t four = loadUnaligned<uint32_t>(codes + 4 * step);
    if constexpr (Bits == 8) {
      planes[step] = four;
    } else {
      planes[step / 2] |= (four & 0x0f0f0f0f) << (4 * (step % 2));
      if constexpr (Bits > 4) {
        const int bit = step * (Bits - 4);
        planes[4 + bit / 8] |= ((four >> 4) & 0x03030303) << (bit % 8);
      }
    }
  }
  for (int plane = 0; plane < Bits; ++plane) storeInLane(block + plane * kPlaneBytes, lane, planes[plane]);
}

template <WeightType Type>
void packQuantizedRow(const Panels& panels, const uint8_t* stored, uint8_t* panel, int lane) {
  constexpr BlockLayout kLayout = layoutOf(Type);
  for (int index = 0; index < panels.blocks; ++index) {
    const int storedIndex = index + panels.superblockPhase;
    const DecodedBlock decoded = decodeStoredBlock<Type>(stored, storedIndex);
    uint8_t* block = panel + panels.blocksOffset + static_cast<size_t>(index) * kLayout.bytes();
    packCodes<kLayout.bits>(decoded.codes, block, lane);
    uint8_t* scales = block + kLayout.codeBytes();
    if constexpr (kLayout.nested()) {
      scales[lane] = decoded.multipliers[0];
      scales[kPanelRows + lane] = decoded.multipliers[1];
      scales = panel + storedIndex / kBlocksPerSuperblock * kLayout.superblockBytes();
    }
    storeInLane(scales, lane, decoded.scales[0]);
    if constexpr (kLayout.scaling != Scaling::Symmetric) storeInLane(scales, kPanelRows + lane, decoded.scales[1]);
  }
}

// `Unit` is what stays together in a lane: one value, or a pair of bfloat16.
template <class Unit>
void packFloatRow(const uint8_t* stored, size_t rowBytes, uint8_t* panel, int lane) {
  const size_t units = rowBytes / sizeof(Unit);
  uint8_t* target = panel + lane * sizeof(Unit);
  for (size_t unit = 0; unit < units; ++unit) {
    std::memcpy(target + unit * kPanelRows * sizeof(Unit), stored + unit * sizeof(Unit), sizeof(Unit));
  }
  std::memcpy(target + units * kPanelRows * sizeof(Unit), stored + units * sizeof(Unit), rowBytes % sizeof(Unit));
}

}  // namespace

PackedMatrix::PackedMatrix(const MatrixShape& shape, WeightArena& arena)
    : Matrix(shape), leadingColumns(shape.skippedColumns % kBlockColumns), strips(divideUp(shape.rows, kStripRows)) {
  const BlockLayout layout = layoutOf(shape.type);
  panels.type = shape.type;
  panels.blocks = divideUp(leadingColumns + shape.columns, kBlockColumns);
  panels.superblockPhase = shape.skippedColumns / kBlockColumns;
  panels.blocksOffset =
      divideUp(panels.superblockPhase + panels.blocks, kBlocksPerSuperblock) * layout.superblockBytes();
  panels.panelBytes = panels.blocksOffset + static_cast<size_t>(panels.blocks) * layout.bytes();
  panels.data = reinterpret_cast<uint8_t*>(arena.allocate(panels.panelBytes * 2 * strips));
}

void PackedMatrix::fill(int firstRow, int rowCount, const uint8_t* stored, size_t rowStride) {
  withWeightType(shape.type, [&]<WeightType Type>(WeightTag<Type>) {
    for (int row = firstRow; row < firstRow + rowCount; ++row, stored += rowStride) {
      uint8_t* panel = panels.data + row / kPanelRows * panels.panelBytes;
      if constexpr (isQuantized(Type)) {
        packQuantizedRow<Type>(panels, stored, panel, row % kPanelRows);
      } else {
        using Unit = std::conditional_t<Type == WeightType::F16, uint16_t, uint32_t>;
        packFloatRow<Unit>(stored, shape.columns * storedBlock(Type).bytes, panel, row % kPanelRows);
      }
    }
  });
}

}  // namespace headshard::cpu
