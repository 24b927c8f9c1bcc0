#include "cpu/clusters.h"

#include <bit>
#include <numeric>
#include <utility>

#include "core/check.h"

namespace headshard::cpu {
namespace {

void averageMembers(const Form& form, const Clustering& clustering, float* centroids) {
  const View& keys = clustering.keys;
  const size_t width = keys.width;
  std::vector<int> sizes(clustering.clusters);
  for (int row = 0; row < keys.rows; ++row) {
    const int cluster = clustering.assignments[row];
    if (sizes[cluster]++ == 0) {
      std::copy_n(keys.at(row), width, centroids + cluster * width);
    } else {
      form.addScaled(keys.at(row), 1, width, centroids + cluster * width);
    }
  }
  for (const int size : sizes) {
    for (float& value : std::span(centroids, size > 1 ? width : 0)) value /= size;
    centroids += width;
  }
}

// Descending, the lower first among equals. Floats that are not negative are in the order of their bits.
void rankShares(const float* shares, int count, int32_t* order, int32_t* spare) {
  std::iota(order, order + count, 0);
  for (int shift = 0; shift < 32; shift += 8) {
    const auto digitOf = [&](int cluster) { return ~(std::bit_cast<uint32_t>(shares[cluster]) << 1) >> shift & 0xff; };
    int starts[257] = {};
    for (int cluster = 0; cluster < count; ++cluster) ++starts[digitOf(cluster) + 1];
    std::partial_sum(starts, starts + 256, starts);
    for (const int cluster : std::span(order, count)) spare[starts[digitOf(cluster)]++] = cluster;
    std::swap(order, spare);
  }
}

// One job. It runs on any thread, so it keeps its failure for later.
class ClusterLists {
 public:
  ClusterLists(const ClusterChoice& choice, const ClusterJob& job) : choice_(choice), job_(job) {
    check(choice.holdsSharesOf(job), "a job does not fit the scores");
    check(choice.holdsWordsOf(job), "a job points outside its buffer");
  }

  size_t scratchWords() const { return 3 * size_t{1u + job_.clusterCount} + job_.length; }

  void run(int32_t* scratch) {
    const int clusters = job_.clusterCount;
    // Entries of no cluster look up -1.
    int32_t *fates = scratch + 1, *listed = fates + clusters;
    fates[-1] = kExact;
    cut(listed, fates);
    int approximated = 0;
    for (int cluster = 0; cluster < clusters; ++cluster) {
      listed[approximated] = static_cast<uint32_t>(job_.firstCentroid) + cluster;
      approximated += fates[cluster] == kApproximated;
    }
    write(job_.approximateList, listed, approximated).biasedEntries = approximated;
    write(job_.exactList, listed, listExact(fates, listed));
  }

  int listedEntries = 0;
  const char* failure = nullptr;

 private:
  static constexpr int32_t kSkipped = 0, kExact = 1, kApproximated = 2;

  void cut(int32_t* order, int32_t* fates) const {
    const int clusters = job_.clusterCount;
    const float* shares = choice_.shares.at(0, job_.head);
    rankShares(shares, clusters, order, order + clusters);
    const double total = std::accumulate(shares, shares + clusters, 0.0);
    std::fill_n(fates, clusters, kSkipped);
    double before = 0;
    for (int rank = 0; rank < clusters && choice_.takesNext(choice_.keptShare, before, total); ++rank) {
      fates[order[rank]] = choice_.takesNext(choice_.exactShare, before, total) ? kExact : kApproximated;
      before += shares[order[rank]];
    }
  }

  int listExact(const int32_t* fates, int32_t* slots) {
    const int32_t *index = choice_.index.data + job_.indexOffset, *page = choice_.words.data + job_.pagesOffset;
    const int clustered = job_.clusteredEntries(), pageEntries = choice_.pageEntries, length = job_.length;
    const uint32_t clusters = job_.clusterCount;
    int count = 0;
    for (int entry = 0; entry < length;) {
      uint32_t slot = static_cast<uint32_t>(*page++) * pageEntries;
      for (const int end = entry + std::min(pageEntries, length - entry); entry < end; ++entry) {
        const int32_t cluster = entry < clustered ? index[entry] : -1;
        if (cluster + 1u > clusters) [[unlikely]] {
          failure = "no such cluster";
          return 0;
        }
        slots[count] = slot++;
        count += fates[cluster] & kExact;
      }
    }
    return count;
  }

  ListRecord& write(int listOffset, const int32_t* entries, int count) {
    ListRecord& list = *reinterpret_cast<ListRecord*>(choice_.words.data + listOffset);
    if (const int offset = list.pagesOffset; choice_.words.holds(offset, count)) {
      std::copy_n(entries, count, choice_.words.data + offset);
      list.length = count;
      listedEntries += count;
    } else {
      failure = "a job points outside its buffer";
    }
    return list;
  }

  const ClusterChoice& choice_;
  const ClusterJob job_;
};

}  // namespace

void clusterRows(Context& context, const Clustering& clustering) {
  const View& keys = clustering.keys;
  const size_t width = keys.width, clusters = clustering.clusters;
  std::vector<float> centroids(clusters * width), halfSquares(clusters);
  std::vector<int32_t> previous(keys.rows, -1);
  for (size_t cluster = 0; cluster < clusters; ++cluster)
    std::copy_n(keys.at(clustering.firstRowOf(cluster)), width, &centroids[cluster * width]);
  context.reserveThreadScratch(keyTileBytes(width));
  for (int round = 1;; ++round) {
    std::fill(halfSquares.begin(), halfSquares.end(), 0.0f);
    for (size_t column = 0; column < width; ++column) {
      for (size_t cluster = 0; cluster < clusters; ++cluster)
        halfSquares[cluster] += centroids[cluster * width + column] * centroids[cluster * width + column] / 2;
    }
    context.pool.forEach(divideUp(keys.rows, kMaxKeyTile), [&](int tile, int thread) {
      context.form.assignTile(clustering, tile * kMaxKeyTile, centroids.data(), halfSquares.data(),
                              context.threadScratch(thread));
    });
    // Once a round has moved no row, none ever will.
    if (round == clustering.iterations || std::equal(previous.begin(), previous.end(), clustering.assignments)) return;
    std::copy_n(clustering.assignments, keys.rows, previous.begin());
    averageMembers(context.form, clustering, centroids.data());
  }
}

void chooseClusters(Context& context, const ClusterChoice& choice) {
  std::vector<ClusterLists> jobs;
  jobs.reserve(choice.jobCount);
  size_t scratchWords = 0;
  for (const ClusterJob& job : std::span(choice.jobs, choice.jobCount))
    scratchWords = std::max(scratchWords, jobs.emplace_back(choice, job).scratchWords());
  context.reserveThreadScratch(sizeof(int32_t) * scratchWords);
  context.pool.forEach(jobs.size(), [&](int job, int thread) {
    jobs[job].run(reinterpret_cast<int32_t*>(context.threadScratch(thread)));
  });
  for (size_t job = 0; job < jobs.size(); ++job) {
    check(!jobs[job].failure, jobs[job].failure);
    *choice.counts.at(0, job) += jobs[job].listedEntries;
  }
}

}  // namespace headshard::cpu
