#include "core/program.h"

namespace headshard {
namespace {

Activation readActivation(ProgramReader& in) {
  const int activation = in.count();
  check(activation <= static_cast<int>(Activation::Sigmoid), "unknown activation");
  return static_cast<Activation>(activation);
}

}  // namespace

const Interpreter::Operation Interpreter::kOperations[] = {
    {"embed", &Interpreter::embed},
    {"copy", &Interpreter::copy},
    {"gatherRows", &Interpreter::gatherRows},
    {"add", &Interpreter::add},
    {"multiply", &Interpreter::multiply},
    {"rmsNorm", &Interpreter::rmsNorm},
    {"layerNorm", &Interpreter::layerNorm},
    {"rotaryTable", &Interpreter::rotaryTable},
    {"rotate", &Interpreter::rotate},
    {"matmul", &Interpreter::matmul},
    {"activate", &Interpreter::activate},
    {"gate", &Interpreter::gate},
    {"append", &Interpreter::append},
    {"attend", &Interpreter::attend},
    {"merge", &Interpreter::merge},
    {"readEntries", &Interpreter::readEntries},
    {"readSlots", &Interpreter::readSlots},
    {"writeSlots", &Interpreter::writeSlots},
    {"copyPages", &Interpreter::copyPages},
    {"logits", &Interpreter::logits},
    {"softmax", &Interpreter::softmax},
    {"sumRows", &Interpreter::sumRows},
    {"matchNeighbours", &Interpreter::matchNeighbours},
    {"mixRows", &Interpreter::mixRows},
    {"boundRows", &Interpreter::boundRows},
    {"chooseLargest", &Interpreter::chooseLargest},
    {"poolWeights", &Interpreter::poolWeights},
    {"scoreBlocks", &Interpreter::scoreBlocks},
    {"forecast", &Interpreter::forecast},
    {"clusterRows", &Interpreter::clusterRows},
    {"chooseClusters", &Interpreter::chooseClusters},
    {"sparsify", &Interpreter::sparsify},
    {"mixValues", &Interpreter::mixValues},
    {"attendThresholded", &Interpreter::attendThresholded},
    {"scoreCells", &Interpreter::scoreCells},
    {"findAnchors", &Interpreter::findAnchors},
    {"weighTiles", &Interpreter::weighTiles},
    {"screenBlocks", &Interpreter::screenBlocks},
    {"lookBack", &Interpreter::lookBack},
    {"deltaRule", &Interpreter::deltaRule},
    {"attendRetained", &Interpreter::attendRetained},
    {"route", &Interpreter::route},
    {"expertMatmul", &Interpreter::expertMatmul},
    {"sumChoices", &Interpreter::sumChoices},
    {"allReduce", &Interpreter::allReduce},
    {"broadcast", &Interpreter::broadcast},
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
  std::exception_ptr failure;
  try {
    while (!in.done() && !stop.load(std::memory_order_relaxed)) runOperation(in);
  } catch (...) {
    failure = std::current_exception();
  }
  try {
    backend_.finish();
  } catch (...) {
    if (!failure) throw;
  }
  if (failure) std::rethrow_exception(failure);
  check(!stop.load(), "the device was closed");
}

void Interpreter::runOperation(ProgramReader& in) {
  const size_t code = in.count();
  check(code < std::size(kOperations), "unknown operation");
  try {
    (this->*kOperations[code].run)(in, in.count());
  } catch (const std::exception& error) {
    throw std::runtime_error(std::string(kOperations[code].name) + ": " + error.what());
  }
}

void Interpreter::embed(ProgramReader& in, int rows) {
  const Matrix& table = in.matrix();
  const int firstToken = in.count();
  const int32_t* tokens = in.records<const int32_t>(0, rows);
  const float scale = in.real();
  const View output = in.flatView(rows);
  check(output.width == table.shape.columns, "the output is not as wide as the table");
  backend_.embed(table, firstToken, tokens, scale, output);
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

void Interpreter::multiply(ProgramReader& in, int rows) {
  const View source = in.view(rows), target = in.view(rows);
  check(source.heads == target.heads && (source.width == target.width || source.width == 1),
        "the factors need the target's shape, or one column per head");
  backend_.multiply(source, target);
}

void Interpreter::rmsNorm(ProgramReader& in, int rows) {
  const View source = in.view(rows);
  const View gain = in.viewLike(source);
  const float epsilon = in.real();
  backend_.rmsNorm(source, gain, epsilon, in.viewLike(source));
}

void Interpreter::layerNorm(ProgramReader& in, int rows) {
  const View source = in.view(rows), gain = in.viewLike(source), bias = in.viewLike(source);
  const float epsilon = in.real();
  backend_.layerNorm(source, gain, bias, epsilon, in.viewLike(source));
}

void Interpreter::rotaryTable(ProgramReader& in, int rows) {
  const int32_t* positions = in.records<const int32_t>(0, rows);
  const View frequencies = in.view(1);
  const float amplitude = in.real();
  const View table = in.view(rows);
  check(table.heads == frequencies.heads && table.width == 2 * frequencies.width,
        "the table needs two columns per frequency");
  backend_.rotaryTable(positions, frequencies, amplitude, table);
}

void Interpreter::rotate(ProgramReader& in, int rows) {
  const View table = in.view(rows);
  const bool interleaved = in.count();
  const View target = in.view(rows);
  check(target.width == table.width && table.width % 2 == 0 && target.heads % table.heads == 0,
        "the table does not fit the heads");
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

void Interpreter::activate(ProgramReader& in, int rows) {
  const Activation activation = readActivation(in);
  backend_.activate(activation, in.view(rows));
}

void Interpreter::gate(ProgramReader& in, int rows) {
  const Activation activation = readActivation(in);
  const View gates = in.view(rows);
  backend_.gate(activation, gates, in.viewLike(gates));
}

void Interpreter::route(ProgramReader& in, int rows) {
  const View logits = in.flatView(rows);
  const View bias = in.flatView(1);
  const Routing routing{in.count(), in.count() != 0, in.count(), in.count(), in.count(), in.count() != 0, in.real()};
  check(bias.width == logits.width, "two views differ in shape");
  check(routing.keptGroups >= 1 && routing.keptGroups <= routing.groups && logits.width % routing.groups == 0,
        "the experts do not divide into those groups");
  const int groupSize = logits.width / routing.groups;
  check(routing.chosen >= 1 && routing.chosen <= routing.keptGroups * groupSize && routing.scoresPerGroup <= groupSize,
        "the groups hold too few experts");
  backend_.route(logits, bias.data, routing, in.records<Choice>(0, static_cast<size_t>(rows) * routing.chosen));
}

void Interpreter::expertMatmul(ProgramReader& in, int rows) {
  const View input = in.view(rows), output = in.view(rows);
  check(input.heads == output.heads, "two views differ in shape");
  const Choice* choices = in.records<const Choice>(0, static_cast<size_t>(rows) * output.heads);
  experts_.clear();
  for (int remaining = in.count(); remaining > 0; --remaining) {
    experts_.push_back(&in.matrix());
    const MatrixShape& shape = experts_.back()->shape;
    check(input.width == shape.columns && output.width == shape.rows, "a view does not fit the matrix");
  }
  backend_.expertMatmul(input, experts_, choices, output);
}

void Interpreter::sumChoices(ProgramReader& in, int rows) {
  const View values = in.view(rows);
  const Choice* choices = in.records<const Choice>(0, static_cast<size_t>(rows) * values.heads);
  const View target = in.flatView(rows);
  check(values.width == target.width, "two views differ in shape");
  backend_.sumChoices(values, choices, target);
}

void Interpreter::allReduce(ProgramReader& in, int rows) {
  const View values = in.contiguousView(rows);
  const int reduction = in.count();
  check(reduction <= static_cast<int>(Reduction::Max), "unknown reduction");
  backend_.allReduce(values, static_cast<Reduction>(reduction));
}

void Interpreter::broadcast(ProgramReader& in, int rows) {
  const View values = in.contiguousView(rows);
  backend_.broadcast(values, in.count());
}

void Interpreter::allGather(ProgramReader& in, int rows) {
  const View values = in.flatView(rows);
  ranges_.clear();
  for (int remaining = in.count(); remaining > 0; --remaining) ranges_.push_back(in.columns(values.width));
  backend_.allGather(values, ranges_);
}

void Interpreter::sample(ProgramReader& in, int rows) {
  const int first = in.count();
  const Sampling sampling{in.flatView(rows), in.records<const SamplingRow>(first, rows),
                          in.records<const LogitAdjustment>(), in.records<SampledRow>(first, rows)};
  const void* results = sampling.results - first;
  check(results != sampling.rows - first && results != sampling.adjustments.data(),
        "the results would overwrite the request");
  backend_.sample(sampling);
}

}  // namespace headshard
