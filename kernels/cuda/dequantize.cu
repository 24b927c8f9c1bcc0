#include "cuda/dequantize.h"
#include "cuda/weight_share.cuh"

namespace headshard::cuda {
namespace {

__global__ void embedTokens(Weights table, int firstToken, const int32_t* tokens, float scale, View output) {
  const int64_t row = int64_t{tokens[blockIdx.x]} - firstToken;
  for (int index = threadIndex(); index < table.steps() * kShares; index += threadCount()) {
    const int step = index / kShares, share = index % kShares;
    Piece pieces[kSharePieces] = {};
    const bool quantized =
        row >= 0 && row < table.rows && decodeShare(table, table.data + row * table.rowBytes, step, share, pieces);
#pragma unroll
    for (int piece = 0; piece < kSharePieces; ++piece) {
      const int first = columnOfPiece(quantized, step, share, piece) - table.leadingColumns;
#pragma unroll
      for (int value = 0; value < kPieceValues; ++value) {
        const int column = first + value;
        if (column >= 0 && column < output.width) output.at(blockIdx.x)[column] = scale * pieces[piece][value];
      }
    }
  }
}

__global__ void writeRows(Weights weights, int firstRow, int rowCount, bool exact, void* target) {
  const int sharesPerRow = weights.steps() * kShares, index = blockIdx.x * threadCount() + threadIndex();
  const size_t row = index / sharesPerRow;
  const int step = index % sharesPerRow / kShares, share = index % kShares;
  if (index >= rowCount * sharesPerRow) return;
  Piece pieces[kSharePieces];
  const bool quantized = decodeShare(weights, weights.data + (firstRow + row) * weights.rowBytes, step, share, pieces);
#pragma unroll
  for (int piece = 0; piece < kSharePieces; ++piece) {
    const int column = columnOfPiece(quantized, step, share, piece);
    const size_t place = row * weights.paddedColumns() + column;
    if (column >= weights.paddedColumns()) continue;
    if (exact) {
      storePiece(pieces[piece], static_cast<float*>(target) + place);
    } else {
      storePiece(pieces[piece], static_cast<uint16_t*>(target) + place);
    }
  }
}

}  // namespace

void embed(Context& context, const Weights& table, int firstToken, const int32_t* tokens, float scale,
           const View& output) {
  launch(context, embedTokens, {output.rows}, {threadsFor(table.steps() * kShares, 1, kMostThreads)}, table, firstToken,
         tokens, scale, output);
}

void dequantizeRows(Context& context, const Weights& weights, int firstRow, int rowCount, void* target) {
  const int shares = rowCount * weights.steps() * kShares;
  launch(context, writeRows, {divideUp(shares, kMostThreads)}, {kMostThreads}, weights, firstRow, rowCount,
         context.exact, target);
}

}  // namespace headshard::cuda
