#include <utility>

#include "cuda/fused_matmul.h"
#include "cuda/weight_share.cuh"

namespace headshard::cuda {
namespace {

// Rows of weights for each block of threads. Eight lanes' worth is a band.
constexpr int kBlockRows = 32;
constexpr int kBandRows = kLanes / kShares;
constexpr int kBands = kBlockRows / kBandRows;
constexpr int kMostWarps = 8;
// Padded so that a warp's writes meet no bank twice.
constexpr int kSumsStride = kBlockRows + 4;

constexpr size_t operandIndex(int slot, int steps, int step, int piece, int share) {
  const size_t tile = slot / kTileSlots;
  return ((tile * steps + step) * kSharePieces + piece) * kLanes + slot % kTileSlots * kShares + share;
}

__global__ void lineUpInputs(const __grid_constant__ Inputs inputs) {
  const Inputs::Job& job = inputs.jobs[blockIdx.z];
  const int slot = blockIdx.x, vector = inputs.slots.vectorIn(slot), index = blockIdx.y * threadCount() + threadIndex();
  const int step = index / (kShares * kSharePieces), piece = index / kShares % kSharePieces, share = index % kShares;
  const bool operands = inputs.layout == InputLayout::BfloatOperands;
  const int first = columnOfPiece(operands && formatOf(job.weights.type).quantized(), step, share, piece);
  if (vector < 0 || (operands ? step >= job.weights.steps() : first >= job.weights.paddedColumns())) return;

  const float* source = vectorOf(job.values, vector);
  Piece values;
#pragma unroll
  for (int value = 0; value < kPieceValues; ++value) {
    const int column = first + value - job.weights.leadingColumns;
    values[value] = column >= 0 && column < job.values.width ? source[column] : 0;
  }
  const size_t place = operands ? kPieceValues * operandIndex(slot, job.weights.steps(), step, piece, share)
                                : static_cast<size_t>(slot) * job.weights.paddedColumns() + first;
  if (inputs.layout == InputLayout::FloatRows) {
    storePiece(values, reinterpret_cast<float*>(job.prepared) + place);
  } else {
    storePiece(values, reinterpret_cast<uint16_t*>(job.prepared) + place);
  }
}

// Null when this block has nothing to do.
__device__ const std::byte* weightsOfBlock(const Slots& slots, const Weights& weights) {
  if (static_cast<int>(blockIdx.x) * kBlockRows >= weights.rows) return nullptr;
  return slots.weights ? slots.weights[blockIdx.y] : weights.data;
}

__device__ int rowOfLane(int band) { return blockIdx.x * kBlockRows + band * kBandRows + laneIndex() / kShares; }

// Rows beyond the last repeat it, and their results are dropped.
__device__ const std::byte* storedRow(const Weights& weights, const std::byte* data, int row) {
  return data + static_cast<size_t>(min(row, weights.rows - 1)) * weights.rowBytes;
}

// Weights are the tall operand and tokens the narrow one. A product does not care in which order it takes columns, so
// each lane feeds it straight from its own share. The warps take turns at the steps, and add up at the end.
template <WeightType Type, int Tiles>
__global__ void __launch_bounds__(kMostWarps* kLanes) multiplyBfloats(const __grid_constant__ FusedProducts products) {
  const FusedProducts::Job& job = products.jobs[blockIdx.z];
  const Weights& weights = job.weights;
  const std::byte* data = weightsOfBlock(products.slots, weights);
  if (!data) return;
  const int share = laneIndex() % kShares, steps = weights.steps();
  const int firstSlot = blockIdx.y * Tiles * kTileSlots, ownSlot = firstSlot + laneIndex() / kShares;
  bool filled[Tiles];
#pragma unroll
  for (int tile = 0; tile < Tiles; ++tile) filled[tile] = products.slots.vectorIn(ownSlot + tile * kTileSlots) >= 0;

  // A quantised share is one load, too little to keep memory busy unless the next is already on its way.
  constexpr bool kLoadAhead = formatOf(Type).quantized();
  WeightShare<Type> next[kBands];
  const auto load = [&](int step) {
#pragma unroll
    for (int band = 0; band < kBands; ++band) {
      next[band].load(weights, storedRow(weights, data, rowOfLane(band)), step, share);
    }
  };

  float sums[kBands / 2][Tiles][4] = {};
  if (kLoadAhead) load(warpIndex());
  for (int step = warpIndex(); step < steps; step += warpCount()) {
    if (!kLoadAhead) load(step);
    const WeightShare<Type> shares[kBands] = {next[0], next[1], next[2], next[3]};
    if (kLoadAhead) load(step + warpCount());
#pragma unroll
    for (int piece = 0; piece < kSharePieces; ++piece) {
      uint4 inputs[Tiles] = {};
#pragma unroll
      for (int tile = 0; tile < Tiles; ++tile) {
        const size_t index = operandIndex(ownSlot + tile * kTileSlots, steps, step, piece, share);
        if (filled[tile]) inputs[tile] = __ldg(reinterpret_cast<const uint4*>(job.prepared) + index);
      }
#pragma unroll
      for (int half = 0; half < kBands / 2; ++half) {
        const uint4 upper = shares[2 * half].bfloats(piece), lower = shares[2 * half + 1].bfloats(piece);
#pragma unroll
        for (int tile = 0; tile < Tiles; ++tile) {
          multiplyTiles(sums[half][tile], {upper.x, lower.x, upper.y, lower.y}, inputs[tile].x, inputs[tile].y);
          multiplyTiles(sums[half][tile], {upper.z, lower.z, upper.w, lower.w}, inputs[tile].z, inputs[tile].w);
        }
      }
    }
  }

  auto* warpSums = sharedArray<float[Tiles * kTileSlots][kSumsStride]>();
#pragma unroll
  for (int index = 0; index < kBands * Tiles * 2; ++index) {
    const int band = index / (2 * Tiles), tile = index / 2 % Tiles, odd = index % 2;
    warpSums[warpIndex()][tile * kTileSlots + 2 * share + odd][band * kBandRows + laneIndex() / kShares] =
        sums[band / 2][tile][2 * (band % 2) + odd];
  }
  __syncthreads();
  const int row = blockIdx.x * kBlockRows + laneIndex();
  for (int slot = warpIndex(); slot < Tiles * kTileSlots && row < weights.rows; slot += warpCount()) {
    const int vector = products.slots.vectorIn(firstSlot + slot);
    if (vector < 0) continue;
    float sum = 0;
    for (int warp = 0; warp < warpCount(); ++warp) sum += warpSums[warp][slot][laneIndex()];
    vectorOf(job.output, vector)[row] = sum;
  }
}

// Exact mode: a warp for each band.
__global__ void multiplyFloats(const __grid_constant__ FusedProducts products) {
  const FusedProducts::Job& job = products.jobs[blockIdx.z];
  const Weights& weights = job.weights;
  const std::byte* data = weightsOfBlock(products.slots, weights);
  if (!data) return;
  const int share = laneIndex() % kShares, row = rowOfLane(warpIndex()), firstSlot = blockIdx.y * kTileSlots;
  float sums[kTileSlots] = {};
  for (int step = 0; step < weights.steps(); ++step) {
    Piece pieces[kSharePieces];
    const bool quantized = decodeShare(weights, storedRow(weights, data, row), step, share, pieces);
#pragma unroll
    for (int slot = 0; slot < kTileSlots; ++slot) {
      if (products.slots.vectorIn(firstSlot + slot) < 0) continue;
      const float* input = reinterpret_cast<const float*>(job.prepared) +
                           static_cast<size_t>(firstSlot + slot) * weights.paddedColumns();
#pragma unroll
      for (int piece = 0; piece < kSharePieces; ++piece) {
        const int column = columnOfPiece(quantized, step, share, piece);
        if (column >= weights.paddedColumns()) continue;
        Piece values;
        loadPiece(input + column, values);
#pragma unroll
        for (int value = 0; value < kPieceValues; ++value) {
          sums[slot] = fmaf(pieces[piece][value], values[value], sums[slot]);
        }
      }
    }
  }
#pragma unroll
  for (int slot = 0; slot < kTileSlots; ++slot) {
    const int vector = products.slots.vectorIn(firstSlot + slot);
    if (vector < 0) continue;
    const float sum = reduceLanes<kShares>(sums[slot], Sum{});
    if (share == 0 && row < weights.rows) vectorOf(job.output, vector)[row] = sum;
  }
}

using MultiplyKernel = void (*)(FusedProducts);

template <int... Types>
MultiplyKernel bfloatKernel(WeightType type, bool wide, std::integer_sequence<int, Types...>) {
  static const MultiplyKernel kKernels[][2] = {
      {multiplyBfloats<static_cast<WeightType>(Types), 1>,
       multiplyBfloats<static_cast<WeightType>(Types), kWideGroupSlots / kTileSlots>}...};
  return kKernels[static_cast<int>(type)][wide];
}

}  // namespace

void prepareInputs(Context& context, const Inputs& inputs) {
  int pieces = 0;
  for (const Inputs::Job& job : std::span(inputs.jobs, inputs.jobCount)) {
    pieces = std::max(pieces, job.weights.steps() * kShares * kSharePieces);
  }
  const int threads = threadsFor(pieces, 1, 256);
  const int slots = inputs.slots.vectors ? inputs.slots.count() : inputs.slots.vectorCount;
  launch(context, lineUpInputs, {slots, divideUp(pieces, threads), inputs.jobCount}, {threads}, inputs);
}

void multiplyFused(Context& context, const FusedProducts& products) {
  int rows = 0, steps = 0;
  for (const FusedProducts::Job& job : std::span(products.jobs, products.jobCount)) {
    rows = std::max(rows, job.weights.rows);
    steps = std::max(steps, job.weights.steps());
  }
  const Grid grid{divideUp(rows, kBlockRows), products.slots.groups, products.jobCount};
  if (context.exact) return launch(context, multiplyFloats, grid, {kBands * kLanes}, products);
  const int warps = std::min(steps, kMostWarps), slots = products.slots.perGroup;
  const MultiplyKernel kernel = bfloatKernel(products.jobs[0].weights.type, slots == kWideGroupSlots,
                                             std::make_integer_sequence<int, kWeightTypeCount>());
  launch(context, kernel, grid, {warps * kLanes, sizeof(float) * warps * slots * kSumsStride}, products);
}

}  // namespace headshard::cuda
