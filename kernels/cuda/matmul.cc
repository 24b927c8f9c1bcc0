#include "cuda/matmul.h"

#include <algorithm>
#include <bit>

#include "cuda/dequantize.h"
#include "cuda/experts.h"
#include "cuda/matrix.h"

namespace headshard::cuda {
namespace {

// Dequantising for cuBLAS moves several times the bytes of the weights, so it takes more rows to pay.
constexpr int kMostFusedRows = 2 * kWideGroupSlots;
constexpr int kMostFusedRowsOfPlainWeights = kWideGroupSlots;
// More than this are the small matrices of each head, where a launch apiece would cost more than the arithmetic.
constexpr size_t kMostBlasProducts = 8;
constexpr size_t kMostDequantizedValues = 64 << 20;

bool sharesInput(const Product& product, const Product& other) {
  const View &own = product.input, &others = other.input;
  return own.data == others.data && own.rowStride == others.rowStride && own.width == others.width &&
         weightsOf(*product.matrix).leadingColumns == weightsOf(*other.matrix).leadingColumns;
}

}  // namespace

void Matmul::run(std::span<const Product> products) {
  while (!products.empty()) {
    const WeightType type = products[0].matrix->shape.type;
    size_t count = 1;
    while (count < std::min<size_t>(products.size(), kMostJobs) && products[count].matrix->shape.type == type) ++count;
    const std::span<const Product> alike = products.first(count);
    if (suitsBlas(alike)) {
      runBlas(alike);
    } else {
      const int rows = alike[0].input.rows;
      const int perGroup = context_.exact || rows <= kTileSlots ? kTileSlots : kWideGroupSlots;
      runFused(alike, {perGroup, (rows - 1) / perGroup + 1, rows}, context_.leaseScratch());
    }
    products = products.subspan(count);
  }
}

void Matmul::runExperts(const View& input, std::span<const Matrix* const> experts, const Choice* choices,
                        const View& output) {
  Scratch::Lease scratch = context_.leaseScratch();
  const Slots slots = groupChoices(context_, choices, output.rows * output.heads, experts, scratch);
  const Product product{input, experts[0], output};
  runFused({&product, 1}, slots, scratch);
}

bool Matmul::suitsBlas(std::span<const Product> products) const {
  const int mostRows = isPlain(products[0].matrix->shape.type) ? kMostFusedRowsOfPlainWeights : kMostFusedRows;
  return products[0].input.rows > mostRows && products.size() <= kMostBlasProducts;
}

FusedProducts Matmul::prepare(std::span<const Product> products, const Slots& slots, InputLayout layout,
                              Scratch::Lease& scratch) {
  Inputs inputs{{}, 0, slots, layout};
  size_t offsets[kMostJobs], bytes = 0;
  int inputOfProduct[kMostJobs];
  for (size_t index = 0; index < products.size(); ++index) {
    if (index == 0 || !sharesInput(products[index], products[index - 1])) {
      const Weights& weights = weightsOf(*products[index].matrix);
      offsets[inputs.jobCount] = bytes;
      inputs.jobs[inputs.jobCount++] = {products[index].input, weights, nullptr};
      bytes += preparedBytes(weights, slots, layout);
    }
    inputOfProduct[index] = inputs.jobCount - 1;
  }
  std::byte* prepared = scratch.take<std::byte>(bytes);
  for (int index = 0; index < inputs.jobCount; ++index) inputs.jobs[index].prepared = prepared + offsets[index];
  prepareInputs(context_, inputs);

  FusedProducts ready{{}, static_cast<int>(products.size()), slots};
  for (size_t index = 0; index < products.size(); ++index) {
    const Product& product = products[index];
    ready.jobs[index] = {inputs.jobs[inputOfProduct[index]].prepared, weightsOf(*product.matrix), product.output};
  }
  return ready;
}

void Matmul::runFused(std::span<const Product> products, const Slots& slots, Scratch::Lease scratch) {
  const InputLayout layout = context_.exact ? InputLayout::FloatRows : InputLayout::BfloatOperands;
  multiplyFused(context_, prepare(products, slots, layout, scratch));
}

void Matmul::runBlas(std::span<const Product> products) {
  const int rows = products[0].input.rows;
  Scratch::Lease scratch = context_.leaseScratch();
  const InputLayout layout = context_.exact ? InputLayout::FloatRows : InputLayout::BfloatRows;
  const FusedProducts ready = prepare(products, {1, rows, rows}, layout, scratch);
  for (const auto& [inputs, weights, output] : std::span(ready.jobs, ready.jobCount)) {
    const int depth = weights.paddedColumns();
    if (isPlain(weights.type)) {
      blas_.multiply(inputs, weights.data, depth, output);
      continue;
    }
    const int bandRows = std::min<size_t>(weights.rows, std::bit_floor(kMostDequantizedValues / depth));
    const size_t bandBytes = static_cast<size_t>(bandRows) * depth * (context_.exact ? 4 : 2);
    // From a copy of the lease, so that each product takes the same region.
    std::byte* band = Scratch::Lease(scratch).take<std::byte>(bandBytes);
    for (int first = 0; first < weights.rows; first += bandRows) {
      const int count = std::min(bandRows, weights.rows - first);
      dequantizeRows(context_, weights, first, count, band);
      blas_.multiply(inputs, band, depth, {output.data + first, output.rowStride, 0, rows, 1, count});
    }
  }
}

}  // namespace headshard::cuda
