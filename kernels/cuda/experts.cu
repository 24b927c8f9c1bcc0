#include "cuda/experts.h"
#include "cuda/kernel.cuh"
#include "cuda/matrix.h"

namespace headshard::cuda {
namespace {

// The highest rank below `ceiling` among every `stride`-th, or zero.
__device__ uint64_t highestBelow(uint64_t ceiling, const uint64_t* ranks, int first, int end, int stride) {
  uint64_t highest = 0;
  for (int index = first; index < end; index += stride) {
    if (ranks[index] < ceiling) highest = Largest{}(highest, ranks[index]);
  }
  return highest;
}

__device__ uint64_t highestOfWarp(uint64_t ceiling, const uint64_t* ranks, int count) {
  return reduceLanes(highestBelow(ceiling, ranks, laneIndex(), count, kLanes), Largest{});
}

__device__ void score(const float* logits, int count, bool sigmoid, float* scores) {
  float largest = -INFINITY, sum = 0;
  for (int expert = laneIndex(); expert < count; expert += kLanes) largest = fmaxf(largest, logits[expert]);
  largest = reduceLanes(largest, Largest{});
  for (int expert = laneIndex(); expert < count; expert += kLanes) {
    sum += scores[expert] = sigmoid ? 1 / (1 + expf(-logits[expert])) : expf(logits[expert] - largest);
  }
  if (sigmoid) return;
  sum = reduceLanes(sum, Sum{});
  for (int expert = laneIndex(); expert < count; expert += kLanes) scores[expert] /= sum;
}

// One warp for each row.
__global__ void chooseExperts(View logits, const float* bias, Routing routing, Choice* choices) {
  const int count = logits.width, size = count / routing.groups;
  uint64_t* ranks = sharedArray<uint64_t>();
  uint64_t* groupRanks = ranks + count;
  float* scores = reinterpret_cast<float*>(groupRanks + routing.groups);
  score(logits.at(blockIdx.x), count, routing.sigmoid, scores);
  for (int expert = laneIndex(); expert < count; expert += kLanes) {
    ranks[expert] = rankOf(scores[expert] + bias[expert], expert);
  }
  __syncwarp();

  if (routing.keptGroups < routing.groups) {
    for (int group = laneIndex(); group < routing.groups; group += kLanes) {
      uint64_t rank = UINT64_MAX;
      float sum = 0;
      for (int taken = 0; taken < routing.scoresPerGroup; ++taken) {
        rank = highestBelow(rank, ranks, group * size, (group + 1) * size, 1);
        sum += scores[indexOfRank(rank)] + bias[indexOfRank(rank)];
      }
      groupRanks[group] = rankOf(sum, group);
    }
    __syncwarp();
    uint64_t lowestKept = UINT64_MAX;
    for (int kept = 0; kept < routing.keptGroups; ++kept) {
      lowestKept = highestOfWarp(lowestKept, groupRanks, routing.groups);
    }
    for (int expert = laneIndex(); expert < count; expert += kLanes) {
      if (groupRanks[expert / size] < lowestKept) ranks[expert] = 0;
    }
  }

  Choice* own = choices + static_cast<size_t>(blockIdx.x) * routing.chosen;
  uint64_t rank = UINT64_MAX;
  float total = 1e-20f;
  for (int index = 0; index < routing.chosen; ++index) {
    rank = highestOfWarp(rank, ranks, count);
    total += scores[indexOfRank(rank)];
    if (index % kLanes == laneIndex()) own[index].expert = indexOfRank(rank);
  }
  for (int index = laneIndex(); index < routing.chosen; index += kLanes) {
    own[index].weight = scores[own[index].expert] / (routing.normalize ? total : 1) * routing.factor;
  }
}

constexpr int kAddressesPerLaunch = 256;

struct Addresses {
  const std::byte* weights[kAddressesPerLaunch];
  int count;
};

__global__ void storeAddresses(const __grid_constant__ Addresses addresses, const std::byte** table) {
  for (int index = threadIndex(); index < addresses.count; index += kLanes) table[index] = addresses.weights[index];
}

// Sent as a kernel's arguments, which need neither a host buffer nor a wait.
const std::byte* const* tableOf(Context& context, std::span<const Matrix* const> experts, Scratch::Lease& scratch) {
  const std::byte** table = scratch.take<const std::byte*>(experts.size());
  const MatrixShape& common = experts[0]->shape;
  for (size_t first = 0; first < experts.size(); first += kAddressesPerLaunch) {
    Addresses addresses{{}, static_cast<int>(std::min<size_t>(kAddressesPerLaunch, experts.size() - first))};
    for (int index = 0; index < addresses.count; ++index) {
      const Matrix& expert = *experts[first + index];
      check(expert.shape.type == common.type && expert.shape.skippedColumns == common.skippedColumns,
            "the experts are not stored alike");
      addresses.weights[index] = weightsOf(expert).data;
    }
    launch(context, storeAddresses, {1}, {kLanes}, addresses, table + first);
  }
  return table;
}

struct Sorting {
  const Choice* choices;
  const std::byte* const* experts;
  int expertCount;
  Slots slots;
  int* vectors;
  const std::byte** weights;
  Faults faults;
};

// One block. Which slot a choice gets varies from run to run, but its result does not depend on that.
__global__ void __launch_bounds__(1024) sortChoices(Sorting sorting) {
  const Slots& slots = sorting.slots;
  // First each expert's number of choices, and then its next free slot.
  int* places = sharedArray<int>();
  int* usedGroups = places + sorting.expertCount;
  for (int index = threadIndex(); index <= sorting.expertCount; index += threadCount()) places[index] = 0;
  for (int slot = threadIndex(); slot < slots.count(); slot += threadCount()) sorting.vectors[slot] = -1;
  for (int group = threadIndex(); group < slots.groups; group += threadCount()) sorting.weights[group] = nullptr;
  __syncthreads();
  const auto exists = [&](int expert) {
    return require(expert >= 0 && expert < sorting.expertCount, sorting.faults, Fault::NoSuchExpert);
  };
  for (int vector = threadIndex(); vector < slots.vectorCount; vector += threadCount()) {
    if (const int expert = sorting.choices[vector].expert; exists(expert)) atomicAdd(places + expert, 1);
  }
  __syncthreads();
  for (int expert = threadIndex(); expert < sorting.expertCount; expert += threadCount()) {
    const int groups = divideUp(places[expert], slots.perGroup), first = atomicAdd(usedGroups, groups);
    for (int group = first; group < first + groups; ++group) sorting.weights[group] = sorting.experts[expert];
    places[expert] = first * slots.perGroup;
  }
  __syncthreads();
  for (int vector = threadIndex(); vector < slots.vectorCount; vector += threadCount()) {
    const int expert = sorting.choices[vector].expert;
    if (exists(expert)) sorting.vectors[atomicAdd(places + expert, 1)] = vector;
  }
}

}  // namespace

void route(Context& context, const View& logits, const float* bias, const Routing& routing, Choice* choices) {
  const size_t sharedBytes = (sizeof(uint64_t) + sizeof(float)) * logits.width + sizeof(uint64_t) * routing.groups;
  launch(context, chooseExperts, {logits.rows}, {kLanes, sharedBytes}, logits, bias, routing, choices);
}

Slots groupChoices(Context& context, const Choice* choices, int count, std::span<const Matrix* const> experts,
                   Scratch::Lease& scratch) {
  check(!experts.empty(), "no such expert");
  const int expertCount = experts.size();
  const std::byte* const* table = tableOf(context, experts, scratch);
  const int perGroup = context.exact || count <= kTileSlots * expertCount ? kTileSlots : kWideGroupSlots;
  // Each expert may leave its last group unfilled.
  Slots slots{perGroup, std::min(count, count / perGroup + expertCount), count};
  int* vectors = scratch.take<int>(slots.count());
  const std::byte** weights = scratch.take<const std::byte*>(slots.groups);
  slots.vectors = vectors;
  slots.weights = weights;
  launch(context, sortChoices, {1},
         {threadsFor(std::max(count, expertCount), 1, 1024), sizeof(int) * (expertCount + 1)},
         Sorting{choices, table, expertCount, slots, vectors, weights, context.faults("expertMatmul")});
  return slots;
}

}  // namespace headshard::cuda
