#pragma once

#include <atomic>
#include <string_view>
#include <vector>

#include "core/program_reader.h"

namespace headshard {

// Runs recorded programs on a back end. Each operation's shapes are checked here, once for all back ends.
class Interpreter {
 public:
  Interpreter(Backend& backend, const Resources& resources) : backend_(backend), resources_(resources) {}

  // An operation's code is its index here.
  static std::vector<std::string_view> operationNames();

  void run(std::span<const int32_t> program, const std::atomic<bool>& stop);

 private:
  struct Operation {
    std::string_view name;
    void (Interpreter::*run)(ProgramReader& in, int rows);
  };
  static const Operation kOperations[];

  void runOperation(ProgramReader& in);

  void embed(ProgramReader& in, int rows);
  void copy(ProgramReader& in, int rows);
  void gatherRows(ProgramReader& in, int rows);
  void add(ProgramReader& in, int rows);
  void multiply(ProgramReader& in, int rows);
  void rmsNorm(ProgramReader& in, int rows);
  void layerNorm(ProgramReader& in, int rows);
  void rotaryTable(ProgramReader& in, int rows);
  void rotate(ProgramReader& in, int rows);
  void matmul(ProgramReader& in, int rows);
  void activate(ProgramReader& in, int rows);
  void gate(ProgramReader& in, int rows);
  void append(ProgramReader& in, int rows);
  void attend(ProgramReader& in, int rows);
  void merge(ProgramReader& in, int rows);
  void readEntries(ProgramReader& in, int rows);
  void readSlots(ProgramReader& in, int rows);
  void writeSlots(ProgramReader& in, int rows);
  void copyPages(ProgramReader& in, int rows);
  void logits(ProgramReader& in, int rows);
  void softmax(ProgramReader& in, int rows);
  void sumRows(ProgramReader& in, int rows);
  void matchNeighbours(ProgramReader& in, int rows);
  void mixRows(ProgramReader& in, int rows);
  void boundRows(ProgramReader& in, int rows);
  void chooseLargest(ProgramReader& in, int rows);
  void poolWeights(ProgramReader& in, int rows);
  void scoreBlocks(ProgramReader& in, int rows);
  void forecast(ProgramReader& in, int rows);
  void clusterRows(ProgramReader& in, int rows);
  void chooseClusters(ProgramReader& in, int rows);
  void sparsify(ProgramReader& in, int rows);
  void mixValues(ProgramReader& in, int rows);
  void attendThresholded(ProgramReader& in, int rows);
  void scoreCells(ProgramReader& in, int rows);
  void findAnchors(ProgramReader& in, int rows);
  void weighTiles(ProgramReader& in, int rows);
  void screenBlocks(ProgramReader& in, int rows);
  void lookBack(ProgramReader& in, int rows);
  void deltaRule(ProgramReader& in, int rows);
  void attendRetained(ProgramReader& in, int rows);
  void route(ProgramReader& in, int rows);
  void expertMatmul(ProgramReader& in, int rows);
  void sumChoices(ProgramReader& in, int rows);
  void allReduce(ProgramReader& in, int rows);
  void broadcast(ProgramReader& in, int rows);
  void allGather(ProgramReader& in, int rows);
  void sample(ProgramReader& in, int rows);

  Backend& backend_;
  const Resources& resources_;
  // Kept between operations so that none allocates.
  std::vector<Product> products_;
  std::vector<ColumnRange> ranges_;
  std::vector<const Matrix*> experts_;
};

}  // namespace headshard
