#include "core/program.h"

namespace headshard {

const Interpreter::Operation Interpreter::kOperations[] = {
    {"embed", &Interpreter::embed},
    {"copy", &Interpreter::copy},
    {"gatherRows", &Interpreter::gatherRows},
    {"add", &Interpreter::add},
    {"rmsNorm", &Interpreter::rmsNorm},
    {"rotaryTable", &Interpreter::rotaryTable},
    {"rotate", &Interpreter::rotate},
    {"matmul", &Interpreter::matmul},
    {"gate", &Interpreter::gate},
    {"append", &Interpreter::append},
    {"attend", &Interpreter::attend},
    {"allReduce", &Interpreter::allReduce},
    {"allGather", &Interpreter::allGather},
    {"sample", &Interpreter::sample},
};

std::vector<std::string_view> Interpreter::operationNames() {
  std::vector<std::string_view> names;
  for (const Operation& operation : kOperations) names.push_back(operation.name);
  return names;
}

void Interpreter::run(std::span<const int32_t> program, const std::atomic<bool>& stop) {
  ProgramReader in(program, resources_);
  backend_.begin();
  while (!in.done() && !stop.load(std::memory_order_relaxed)) {
    const size_t code = in.count();
    check(code < std::size(kOperations), "unknown operation");
    try {
      (this->*kOperations[code].run)(in, in.count());
    } catch (const std::exception& error) {
      backend_.finish();
      throw std::runtime_error(std::string(kOperations[code].name) + ": " + error.what());
    }
  }
  backend_.finish();
  check(!stop.load(), "the device was closed");
}

void Interpreter::embed(ProgramReader& in, int rows) {
  const Matrix& table = in.matrix();
  const int firstToken = in.count();
  const int32_t* tokens = in.records<const int32_t>(0, rows);
  const View output = in.flatView(rows);
  check(output.width == table.shape.columns, "the output is not as wide as the table");
  backend_.embed(table, firstToken, tokens, output);
}

void Interpreter::copy(ProgramReader& in, int rows) {
  const View source = in.view(rows);
  backend_.copy(source, in.viewLike(source));
}

void Interpreter::gatherRows(ProgramReader& in, int rows) {
  const View source = in.flatView(in.count());
  const int32_t* indices = in.records<const int32_t>(in.count(), rows);
  const View target = in.flatView(rows);
  check(source.width == target.width, "two views differ in shape");
  backend_.gatherRows(source, indices, target);
}

void Interpreter::add(ProgramReader& in, int rows) {
  const View source = in.view(rows);
  backend_.add(source, in.viewLike(source));
}

void Interpreter::rmsNorm(ProgramReader& in, int rows) {
  const View source = in.view(rows);
  const View gain = in.viewLike(source);
  const float epsilon = in.real();
  backend_.rmsNorm(source, gain, epsilon, in.viewLike(source));
}

void Interpreter::rotaryTable(ProgramReader& in, int rows) {
  const int32_t* positions = in.records<const int32_t>(0, rows);
  const View frequencies = in.flatView(1);
  const View table = in.flatView(rows);
  check(table.width == 2 * frequencies.width, "the table needs two columns per frequency");
  backend_.rotaryTable(positions, frequencies.data, table);
}

void Interpreter::rotate(ProgramReader& in, int rows) {
  const View table = in.flatView(rows);
  const bool interleaved = in.count();
  const View target = in.view(rows);
  check(target.width == table.width && table.width % 2 == 0, "the table does not fit the heads");
  backend_.rotate(table, interleaved, target);
}

void Interpreter::matmul(ProgramReader& in, int rows) {
  products_.clear();
  for (int remaining = in.count(); remaining > 0; --remaining) {
    const Product product{in.flatView(rows), &in.matrix(), in.flatView(rows)};
    const MatrixShape& shape = product.matrix->shape;
    check(product.input.width == shape.columns && product.output.width == shape.rows, "a view does not fit the matrix");
    products_.push_back(product);
  }
  backend_.matmul(products_);
}

void Interpreter::gate(ProgramReader& in, int rows) {
  const int activation = in.count();
  check(activation <= static_cast<int>(Activation::Silu), "unknown activation");
  const View gates = in.view(rows);
  backend_.gate(static_cast<Activation>(activation), gates, in.viewLike(gates));
}

void Interpreter::append(ProgramReader& in, int rows) {
  const View entries = in.view(rows);
  const PageDirectory directory = in.directory();
  const CacheLists cache = in.cacheLists();
  check(entries.heads == cache.count && entries.width == cache.pool.width, "the entries do not fit the cache");
  backend_.append(entries, directory, cache);
}

void Interpreter::attend(ProgramReader& in, int rows) {
  Attention attention{};
  attention.queries = in.view(rows);
  attention.output = in.view(rows);
  attention.directory = in.directory();
  attention.cache = in.cacheLists();
  attention.key = in.columns(attention.cache.pool.width);
  attention.value = in.columns(attention.cache.pool.width);
  attention.scale = in.real();
  check(attention.queries.heads % attention.cache.count == 0, "the query heads do not divide among the cache heads");
  check(attention.queries.width == attention.key.count, "queries and keys differ in width");
  check(attention.output.heads == attention.queries.heads && attention.output.width == attention.value.count,
        "the output does not fit the values");
  backend_.attend(attention);
}

void Interpreter::allReduce(ProgramReader& in, int rows) {
  const View values = in.flatView(rows);
  check(values.rowStride == static_cast<size_t>(values.width), "the rows must be contiguous");
  backend_.allReduce(values);
}

void Interpreter::allGather(ProgramReader& in, int rows) {
  const View values = in.flatView(rows);
  ranges_.clear();
  for (int remaining = in.count(); remaining > 0; --remaining) ranges_.push_back(in.columns(values.width));
  backend_.allGather(values, ranges_);
}

void Interpreter::sample(ProgramReader& in, int rows) {
  const int first = in.count();
  backend_.sample({in.flatView(rows), in.records<const SamplingRow>(first, rows), in.records<const LogitAdjustment>(),
                   in.records<SampledRow>(first, rows)});
}

}  // namespace headshard
