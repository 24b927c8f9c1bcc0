#include "cpu/matmul.h"

namespace headshard::cpu {
namespace {

// Bytes of weights times input rows. Long tasks keep the prefetcher on one stream; short ones even out the threads.
constexpr size_t kWorkPerTask = 2 << 20;
constexpr size_t kWorkWorthSharing = 32 << 10;

const PackedMatrix& packed(const Product& product) { return static_cast<const PackedMatrix&>(*product.matrix); }

}  // namespace

InputKind Matmul::inputKindFor(WeightType type) const {
  if (context_.exact) return InputKind::Floats;
  if (isQuantized(type)) return InputKind::Bytes;
  return type == WeightType::BF16 && context_.form.multipliesBfloats ? InputKind::Bfloats : InputKind::Floats;
}

std::byte* Matmul::prepareInputs(std::span<const Product> products) {
  inputs_.clear();
  inputOfProduct_.clear();
  size_t bytes = 0, values = 0;
  int rows = 0;
  for (const Product& product : products) {
    const PackedMatrix& matrix = packed(product);
    const Input input{product.input, inputKindFor(matrix.shape.type), matrix.leadingColumns, matrix.panels.blocks,
                      bytes};
    const Input* last = inputs_.empty() ? nullptr : &inputs_.back();
    if (!last || last->values.data != input.values.data || last->values.rowStride != input.values.rowStride ||
        last->values.width != input.values.width || last->values.rows != input.values.rows ||
        last->kind != input.kind || last->leadingZeros != input.leadingZeros) {
      inputs_.push_back(input);
      bytes += roundUp<size_t>(input.values.rows * input.rowBytes(), 64);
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
                                 prepared + input.offset + row * input.rowBytes());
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
    work += 2 * matrix.strips * matrix.panels.panelBytes * product.input.rows;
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
        const auto multiply =
            input.kind == InputKind::Bytes ? context_.form.multiplyIntegers : context_.form.multiplyFloats;
        multiply({&matrix.panels, std::max(first, 0), std::min(end, matrix.strips), input.kind, prepared + input.offset,
                  products[index].output, context_.threadScratch(thread)});
      }
      first -= matrix.strips;
      end -= matrix.strips;
    }
  });
}

}  // namespace headshard::cpu
