#include "cuda/clusters.h"
#include "cuda/selection.cuh"

namespace headshard::cuda {
namespace {

constexpr int kMostClusterThreads = 128;

// These two have a block for each cluster.
__global__ void seedCentroids(Clustering clustering, View centroids) {
  const float* key = clustering.keys.at(clustering.firstRowOf(blockIdx.x));
  for (int column = threadIndex(); column < centroids.width; column += threadCount())
    centroids.at(blockIdx.x)[column] = key[column];
}

__global__ void averageMembers(Clustering clustering, View centroids) {
  const int cluster = blockIdx.x;
  for (int column = threadIndex(); column < centroids.width; column += threadCount()) {
    float sum = 0;
    int size = 0;
    for (int row = 0; row < clustering.keys.rows; ++row) {
      if (clustering.assignments[row] != cluster) continue;
      sum += clustering.keys.at(row)[column];
      ++size;
    }
    if (size > 0) centroids.at(cluster)[column] = sum / size;
  }
}

// A warp for each row, whose lanes share the centroids.
__global__ void assignRows(Clustering clustering, View centroids) {
  const float* key = clustering.keys.at(blockIdx.x);
  uint64_t nearest = 0;
  for (int cluster = laneIndex(); cluster < centroids.rows; cluster += kLanes) {
    float squares = 0;
    for (int column = 0; column < centroids.width; ++column) {
      const float difference = key[column] - centroids.at(cluster)[column];
      squares = fmaf(difference, difference, squares);
    }
    nearest = Largest{}(nearest, rankOf(-squares, cluster));
  }
  nearest = reduceLanes(nearest, Largest{});
  if (laneIndex() == 0) clustering.assignments[blockIdx.x] = indexOfRank(nearest);
}

enum class Fate : uint8_t { Skipped, Exact, Approximated };

// Sums the shares that rank before the cluster, in place of a sort.
__device__ Fate fateOf(const ClusterChoice& choice, const float* shares, int clusters, int cluster) {
  double before = 0, total = 0;
  for (int other = 0; other < clusters; ++other) {
    total += shares[other];
    if (shares[other] > shares[cluster] || (shares[other] == shares[cluster] && other < cluster))
      before += shares[other];
  }
  if (!choice.takesNext(choice.keptShare, before, total)) return Fate::Skipped;
  return choice.takesNext(choice.exactShare, before, total) ? Fate::Exact : Fate::Approximated;
}

// Returns the list's length.
template <class Picked, class WordOf>
__device__ int writeList(const WordBuffer& words, int listOffset, int items, Picked picked, WordOf wordOf,
                         const Faults& faults) {
  ListRecord& list = *reinterpret_cast<ListRecord*>(words.data + listOffset);
  const int offset = list.pagesOffset;
  const PickedItems listed(items, picked);
  if (!require(words.holds(offset, listed.total), faults, Fault::JobOutsideBuffer)) return 0;
  listed.forEach([&](int item, int place) { words.data[offset + place] = wordOf(item); });
  if (threadIndex() == 0) list.length = listed.total;
  return listed.total;
}

// A block for each job.
__global__ void listClusters(const __grid_constant__ ClusterChoice choice, Fate* allFates, Faults faults) {
  const ClusterJob job = choice.jobs[blockIdx.x];
  if (!require(choice.holdsSharesOf(job), faults, Fault::JobOutsideScores)) return;
  if (!require(choice.holdsWordsOf(job), faults, Fault::JobOutsideBuffer)) return;
  Fate* fates = allFates + static_cast<size_t>(blockIdx.x) * choice.shares.width;
  for (int cluster = threadIndex(); cluster < job.clusterCount; cluster += threadCount())
    fates[cluster] = fateOf(choice, choice.shares.at(0, job.head), job.clusterCount, cluster);
  __syncthreads();

  const auto isApproximated = [&](int cluster) { return fates[cluster] == Fate::Approximated; };
  const auto centroidOf = [&](uint32_t cluster) { return job.firstCentroid + cluster; };
  const auto isExact = [&](int entry) {
    const int cluster = entry < job.indexedEntries ? choice.index.data[job.indexOffset + entry] : -1;
    if (!require(cluster >= -1 && cluster < job.clusterCount, faults, Fault::NoSuchCluster)) return false;
    return cluster == -1 || fates[cluster] == Fate::Exact;
  };
  const auto slotOf = [&](int entry) {
    const uint32_t page = choice.words.data[job.pagesOffset + entry / choice.pageEntries];
    return page * choice.pageEntries + entry % choice.pageEntries;
  };
  const int approximated =
      writeList(choice.words, job.approximateList, job.clusterCount, isApproximated, centroidOf, faults);
  const int exact = writeList(choice.words, job.exactList, job.length, isExact, slotOf, faults);
  if (threadIndex() != 0) return;
  reinterpret_cast<ListRecord*>(choice.words.data + job.approximateList)->biasedEntries = approximated;
  atomicAdd(choice.counts.at(0, blockIdx.x), static_cast<float>(approximated + exact));
}

}  // namespace

void clusterRows(Context& context, const Clustering& clustering) {
  const int width = clustering.keys.width, clusters = clustering.clusters;
  float* values = context.leaseScratch().take<float>(static_cast<size_t>(clusters) * width);
  const View centroids{values, static_cast<size_t>(width), 0, clusters, 1, width};
  const Block columns{threadsFor(width, 1, kMostClusterThreads)};
  for (int round = 0; round < clustering.iterations; ++round) {
    launch(context, round == 0 ? seedCentroids : averageMembers, {clusters}, columns, clustering, centroids);
    launch(context, assignRows, {clustering.keys.rows}, {kLanes}, clustering, centroids);
  }
}

void chooseClusters(Context& context, const ClusterChoice& choice) {
  Fate* fates = context.leaseScratch().take<Fate>(static_cast<size_t>(choice.jobCount) * choice.shares.width);
  // The lists' lengths are not known here, but they are many times the clusters.
  launch(context, listClusters, {choice.jobCount}, selectingBlock(int64_t{16} * choice.shares.width), choice, fates,
         context.faults("chooseClusters"));
}

}  // namespace headshard::cuda
