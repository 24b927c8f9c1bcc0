#include "cuda/directory.cuh"
#include "cuda/runs.cuh"
#include "cuda/states.h"

namespace headshard::cuda {
namespace {

// A warp takes one query head, with an online softmax. The output's own memory holds the running sums.
__device__ void attendStore(const RetainedAttention& retained, int page, int taken, int row, int head) {
  // Being finite, it can be subtracted from itself.
  constexpr float kNoLogit = -1e30f;
  const int lane = laneIndex(), width = retained.queries.width;
  const float* query = retained.queries.at(row, head);
  float* output = retained.output.values.at(row, head);
  float* weights = sharedArray<float>(kReductionBytes) + warpIndex() * kLanes;
  for (int column = lane; column < width; column += kLanes) output[column] = 0;
  float largest = kNoLogit, sum = 0;
  for (int first = 0; first < taken; first += kLanes) {
    const int count = min(kLanes, taken - first);
    float logit = -INFINITY;
    if (lane < count) {
      const std::byte* entry = retained.entryAt(page, first + lane);
      logit = 0;
      for (int column = 0; column < width; ++column)
        logit = fmaf(query[column], valueIn(entry, retained.store, column), logit);
      logit *= retained.scale;
    }
    const float previous = largest;
    largest = fmaxf(previous, reduceLanes(logit, Largest{}));
    const float shrink = expf(previous - largest);
    weights[lane] = expf(logit - largest);
    sum = fmaf(sum, shrink, weights[lane]);
    __syncwarp();
    for (int column = lane; column < width; column += kLanes) {
      float mixed = output[column] * shrink;
      for (int other = 0; other < count; ++other)
        mixed =
            fmaf(weights[other], valueIn(retained.entryAt(page, first + other), retained.store, width + column), mixed);
      output[column] = mixed;
    }
    __syncwarp();
  }
  sum = reduceLanes(sum, Sum{});
  for (int column = lane; sum != 0 && column < width; column += kLanes) output[column] /= sum;
  if (lane == 0) *retained.output.logSumExp.at(row, head) = largest + logf(sum);
}

// The place of the lowest score, and of the newest token among equals.
__device__ int findWeakest(const RetainedPlace* places, int count) {
  uint64_t ownRank = 0, ownPlace = 0;
  for (int place = threadIndex(); place < count; place += threadCount()) {
    const uint64_t rank = rankOf(-places[place].score, ~places[place].token);
    if (rank > ownRank) {
      ownRank = rank;
      ownPlace = place;
    }
  }
  const uint64_t highest = reduceBlock(ownRank, Largest{});
  return reduceBlock(ownRank == highest ? ownPlace : 0, Largest{});
}

// A block for each cache head of each run, which takes the rows in turn.
__global__ void __launch_bounds__(kMostThreads, 1) attendAndRetain(const __grid_constant__ RetainedAttention retained,
                                                                   const RunRecord* runs, DirectoryReader directory) {
  const int index = blockIdx.x / retained.cache.count, head = blockIdx.x % retained.cache.count;
  const RunRecord run = runs[index];
  SequenceRecord sequence;
  ListRecord list;
  if (run.rowCount == 0 || !directory.readSequence(index, sequence)) return;
  if (!require(run.matches(sequence), directory.faults, Fault::RunsUnlikeSequences)) return;
  if (!directory.readList(sequence, retained.cache, head, list)) return;
  int32_t* ranking = reinterpret_cast<int32_t*>(retained.ranking.at(run.slot, head));
  RetainedPlace* places = reinterpret_cast<RetainedPlace*>(ranking + 1);
  int taken = run.position == 0 ? 0 : *ranking;
  if (!require(taken >= 0 && taken <= retained.capacity(), directory.faults, Fault::MalformedRanking)) return;

  const int page = retained.pageOf(run, head), group = retained.group();
  for (int row = run.firstRow; row < run.endRow(); ++row) {
    RowRecord record;
    if (!directory.readRow(row, record)) return;
    for (int member = warpIndex(); member < group; member += warpCount())
      attendStore(retained, page, taken, row, head * group + member);
    if (threadIndex() == 0) *retained.reads.at(row, head) += taken;

    const RetainedPlace offer = retained.offerOf(run, row, head);
    if (!retained.passes(offer)) continue;
    const EntryRange visible = visibleTo(record, list.length);
    if (!require(visible.begin < visible.end, directory.faults, Fault::NothingToOffer)) return;
    const std::byte* entry = directory.slotOf(retained.cache.pool, list.pagesOffset, visible.begin);
    if (!entry) return;
    const bool full = taken == retained.capacity();
    const int place = full ? findWeakest(places, taken) : taken++;
    if (full && !(offer.score > places[place].score)) continue;
    __syncthreads();
    if (threadIndex() == 0) places[place] = offer;
    uint16_t* target = reinterpret_cast<uint16_t*>(retained.entryAt(page, place));
    for (size_t unit = threadIndex(); unit < retained.store.entryBytes() / sizeof(uint16_t); unit += threadCount())
      target[unit] = reinterpret_cast<const uint16_t*>(entry)[unit];
    __syncthreads();
  }
  // Whenever the count has changed, a barrier lies between its loads and this store.
  if (threadIndex() == 0) *ranking = taken;
}

}  // namespace

void attendRetained(Context& context, const RetainedAttention& retained) {
  const Faults faults = context.faults("attendRetained");
  const DirectoryReader directory(retained.directory, retained.runs.rows, faults);
  const RunRecord* runs = checkRuns(context, retained.runs, faults);
  const int threads = threadsFor(int64_t{retained.group()} * kLanes, 1, kMostThreads);
  launch(context, attendAndRetain, {int64_t{retained.runs.count} * retained.cache.count},
         {threads, kReductionBytes + threads * sizeof(float)}, retained, runs, directory);
}

}  // namespace headshard::cuda
