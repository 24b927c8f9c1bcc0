#include "cpu/matmul.h"

namespace headshard::cpu {
namespace {

// Bytes of weights times input rows. Long tasks keep the prefetcher on one stream; short ones even out the threads.
constexpr size_t kWorkPerTask = 2 << 20;
constexpr size_t kWorkWorthSharing = 32 << 10;
// Beyond this, tasks grow longer instead of more numerous, since each one reads the whole input.
constexpr int kMostRowsOfWork = 16;

const PackedMatrix& packed(const Product& product) { return static_cast<const PackedMatrix&>(*product.matrix); }

}  // namespace

InputKind Matmul::inputKindFor(WeightType type, int rows) const {
  if (context_.exact) return InputKind::Floats;
  // One kernel for any batch. A lone token cannot afford to convert quantised weights, but float ones cost it little.
  if (context_.invariant) rows = isQuantized(type) ? 1 : INT32_MAX;
  if (context_.form.bfloats && context_.form.bfloats->suits(type, rows)) return InputKind::Bfloats;
  return isQuantized(type) ? InputKind::Bytes : InputKind::Floats;
}

std::byte* Matmul::prepareInputs(std::span<const Product> products) {
  inputs_.clear();
  inputOfProduct_.clear();
  size_t bytes = 0, values = 0;
  int rows = 0;
  for (const Product& product : products) {
    const PackedMatrix& matrix = packed(product);
    const Input input{product.input, inputKindFor(matrix.shape.type, product.input.rows), matrix.leadingColumns,
                      matrix.panels.blocks, bytes};
    const Input* last = inputs_.empty() ? nullptr : &inputs_.back();
    if (!last || last->values.data != input.values.data || last->values.rowStride != input.values.rowStride ||
        last->values.width != input.values.width || last->values.rows != input.values.rows ||
        last->kind != input.kind || last->leadingZeros != input.leadingZeros) {
      inputs_.push_back(input);
      bytes += roundUp<size_t>(input.rowOffset(roundUp(input.values.rows, input.tileRows())), 64);
      values += static_cast<size_t>(input.values.rows) * input.values.width;
      rows = std::max(rows, input.values.rows);
    }
    inputOfProduct_.push_back(inputs_.size() - 1);
  }
  std::byte* prepared = prepared_.reserve(bytes);
  context_.forEachRow(rows, values / rows, [&](int row, int) {
    for (const Input& input : inputs_) {
      if (row >= input.values.rows) continue;
      context_.form.prepareInput(input.kind, input.values.at(row), input.values.width, input.leadingZeros, input.blocks,
                                 input.blockStride(), prepared + input.offset + input.rowOffset(row));
    }
  });
  return prepared;
}

void Matmul::run(std::span<const Product> products) {
  if (products.empty()) return;
  const std::byte* prepared = prepareInputs(products);

  int64_t strips = 0;
  size_t work = 0;
  int mostBlocks = 0;
  for (const Product& product : products) {
    const PackedMatrix& matrix = packed(product);
    strips += matrix.strips;
    work += 2 * matrix.strips * matrix.panels.panelBytes * std::min(product.input.rows, kMostRowsOfWork);
    mostBlocks = std::max(mostBlocks, matrix.panels.blocks);
  }
  context_.reserveThreadScratch(matmulScratchBytes(mostBlocks));
  const size_t evenTasks = roundUp<size_t>(divideUp(work, kWorkPerTask), context_.pool.size());
  const int tasks = work < kWorkWorthSharing ? 1 : std::min<size_t>(strips, evenTasks);

  context_.pool.forEach(tasks, [&](int task, int thread) {
    int first = task * strips / tasks, end = (task + 1) * strips / tasks;
    for (size_t index = 0; end > 0; ++index) {
      const PackedMatrix& matrix = packed(products[index]);
      if (first < matrix.strips) {
        const Input& input = inputs_[inputOfProduct_[index]];
        const Form& form = context_.form;
        const auto multiply = input.kind == InputKind::Bytes    ? form.multiplyIntegers
                              : input.kind == InputKind::Floats ? form.multiplyFloats
                                                                : form.bfloats->multiply;
        multiply({&matrix.panels, std::max(first, 0), std::min(end, matrix.strips), prepared + input.offset,
                  products[index].output, context_.threadScratch(thread)});
      }
      first -= matrix.strips;
      end -= matrix.strips;
    }
  });
}

}  // namespace headshard::cpu
