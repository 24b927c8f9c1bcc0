#include "cuda/prefill.h"
#include "cuda/prompt.cuh"

namespace headshard::cuda {
namespace {

constexpr int kScreeningThreads = 64;

// The queries of each head, or the keys of each list, in blocks.
struct CodedRows {
  int blocks;
  int blockRows;
  int width;
  float* means;
  float* scales;
  int* codes;

  constexpr int words() const { return divideUp(width, 4); }
};

// Codes lie as [word][row], so that neighbouring threads load neighbouring words.
struct CodedBlock {
  __device__ CodedBlock(const CodedRows& all, int owner, int block) {
    const size_t index = static_cast<size_t>(owner) * all.blocks + block;
    mean = all.means + index * all.width;
    scales = all.scales + index * all.blockRows;
    codes = all.codes + index * all.blockRows * all.words();
  }

  float* mean;
  float* scales;
  int* codes;
};

CodedRows takeCodedRows(Scratch::Lease& scratch, int owners, int blocks, int blockRows, int width) {
  const size_t count = static_cast<size_t>(owners) * blocks;
  return {blocks,
          blockRows,
          width,
          scratch.take<float>(count * width),
          scratch.take<float>(count * blockRows),
          scratch.take<int>(count * blockRows * divideUp(width, 4))};
}

// The means are summed in the CPU's order, so that the codes are the same.
template <class RowAt>
__device__ void quantizeBlock(const RowAt& rowAt, int rows, int levels, const CodedRows& all, const CodedBlock& block) {
  for (int column = threadIndex(); column < all.width; column += threadCount()) {
    float sum = 0;
    for (int row = 0; row < rows; ++row) sum += rowAt(row)[column];
    block.mean[column] = sum / rows;
  }
  __syncthreads();
  for (int row = threadIndex(); row < rows; row += threadCount()) {
    const auto values = rowAt(row);
    float largest = 0;
    for (int column = 0; column < all.width; ++column)
      largest = fmaxf(largest, fabsf(values[column] - block.mean[column]));
    const float scale = block.scales[row] = largest / levels;
    for (int word = 0; word < all.words(); ++word) {
      uint32_t four = 0;
      for (int column = 4 * word; column < min(4 * word + 4, all.width); ++column) {
        const int code = __float2int_rn((values[column] - block.mean[column]) / fmaxf(scale, kSmallestScale));
        four |= (code & 0xffu) << (column % 4 * 8);
      }
      block.codes[static_cast<size_t>(word) * all.blockRows + row] = four;
    }
  }
}

__global__ void quantizeQueries(const __grid_constant__ Screening screening, CodedRows coded) {
  const Prompt& prompt = screening.prompt;
  const int head = blockIdx.x / coded.blocks, block = blockIdx.x % coded.blocks, first = block * screening.rowBlock;
  quantizeBlock([&](int row) { return PromptQuery(prompt, first + row, head); },
                min(screening.rowBlock, prompt.rows() - first), screening.levels(), coded, {coded, head, block});
}

__global__ void quantizeKeys(const __grid_constant__ Screening screening, DirectoryReader directory, CodedRows coded) {
  const int list = blockIdx.x / coded.blocks, block = blockIdx.x % coded.blocks;
  PromptKeys keys(screening.prompt, directory);
  if (!keys.open(screening.prompt.firstHeadOf(list), screening.grid())) return;
  const int lastRows = keys.firstPosition() + (screening.target.rows - 1) * screening.rowBlock;
  if (block == 0 || block >= screening.endKeyBlock(lastRows)) return;
  quantizeBlock([&](int key) { return keys(block * screening.keyBlock + key); }, screening.keyBlock, screening.levels(),
                coded, {coded, list, block});
}

// A block takes one head's block of rows and one block of keys, and each of its threads a row.
__global__ void findMargins(const __grid_constant__ Screening screening, DirectoryReader directory,
                            CodedRows allQueries, CodedRows allKeys) {
  const Prompt& prompt = screening.prompt;
  const View& target = screening.target;
  const int keyBlock = blockIdx.x % target.width, unit = blockIdx.x / target.width;
  const int head = unit / target.rows, rowBlock = unit % target.rows, firstRow = rowBlock * screening.rowBlock;
  PromptKeys keys(prompt, directory);
  if (!keys.open(head, screening.grid()) || keyBlock >= divideUp(keys.length, screening.keyBlock)) return;
  const bool screened = keyBlock > 0 && keyBlock < screening.endKeyBlock(keys.firstPosition() + firstRow);
  const CodedBlock q(allQueries, head, rowBlock), k(allKeys, prompt.listOf(0, head), screened ? keyBlock : 0);
  const int rows = min(screening.rowBlock, prompt.rows() - firstRow);
  const float enough = *screening.enough.at(0, head);
  float* keyTerms = sharedArray<float>(kReductionBytes);
  float margin = -INFINITY;
  for (int first = 0; screened && first < screening.keyBlock; first += threadCount()) {
    const int count = min(threadCount(), screening.keyBlock - first);
    if (threadIndex() < count) {
      const PromptKey key = keys(keyBlock * screening.keyBlock + first + threadIndex());
      float term = 0;
      for (int column = 0; column < prompt.width(); ++column)
        term = fmaf(q.mean[column], key[column] - k.mean[column], term);
      keyTerms[threadIndex()] = term;
    }
    __syncthreads();
    for (int row = threadIndex(); row < rows; row += threadCount()) {
      const float rowTerm = dotRows(PromptQuery(prompt, firstRow + row, head), k.mean, prompt.width());
      const float cutoff = *screening.cutoffs.at(firstRow + row, head);
      for (int key = first; key < first + count; ++key) {
        int product = 0;
        for (size_t word = 0; word < static_cast<size_t>(allKeys.words()); ++word)
          product =
              __dp4a(q.codes[word * allQueries.blockRows + row], k.codes[word * allKeys.blockRows + key], product);
        const float estimate = product * k.scales[key] * q.scales[row] + keyTerms[key - first] + rowTerm;
        margin = fmaxf(margin, estimate * prompt.scale - cutoff);
        if (margin >= enough) break;
      }
    }
    margin = reduceBlock(margin, Largest{});
    if (margin >= enough) break;
  }
  if (threadIndex() == 0) target.at(rowBlock, head)[keyBlock] = margin;
}

}  // namespace

void screenBlocks(Context& context, const Screening& screening) {
  const Prompt& prompt = screening.prompt;
  const View& target = screening.target;
  const DirectoryReader directory(prompt.directory, prompt.rows(), context.faults("screenBlocks"));
  // The host does not know the length, but no list has more pages than the directory has words.
  const int64_t mostEntries = std::ssize(prompt.directory.words) * prompt.keyParts[0].keys.cache.pool.pageEntries;
  const int keyBlocks = std::clamp<int64_t>(mostEntries / screening.keyBlock, 1, target.width);
  Scratch::Lease scratch = context.leaseScratch();
  const CodedRows queries =
      takeCodedRows(scratch, prompt.heads(), target.rows, std::min(screening.rowBlock, prompt.rows()), prompt.width());
  const CodedRows keys = takeCodedRows(scratch, prompt.lists(), keyBlocks,
                                       std::min<int64_t>(screening.keyBlock, mostEntries), prompt.width());
  const int64_t units = int64_t{prompt.heads()} * target.rows;
  launch(context, quantizeQueries, {units}, {kScreeningThreads}, screening, queries);
  launch(context, quantizeKeys, {int64_t{prompt.lists()} * keyBlocks}, {kScreeningThreads}, screening, directory, keys);
  launch(context, findMargins, {units * target.width},
         {kScreeningThreads, kReductionBytes + kScreeningThreads * sizeof(float)}, screening, directory, queries, keys);
}

}  // namespace headshard::cuda
