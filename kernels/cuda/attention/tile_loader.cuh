#pragma once

#include "cuda/attention/plan.cuh"

namespace headshard::cuda {

// One warp's part in bringing a task's tiles into shared memory, as bfloat16. Each lane works out the address of one
// entry, and the others get it by shuffle, so small pages cost no more than large ones.
class TileLoader {
 public:
  // It is number `place` of `warps`, or only watches if that is negative.
  __device__ TileLoader(const Plan& plan, const TileLayout& layout, const RowBlock& block, EntryRange entries,
                        int place, int warps)
      : plan_(plan), layout_(layout), entries_(entries), place_(place), warps_(warps), next_(firstTileEntry(entries)) {
#pragma unroll
    for (int index = 0; index < kMostSegments; ++index) {
      const int list = layout.segments[index].list;
      pagesOffsets_[index] = list == 0   ? block.pagesOffsets[0]
                             : list == 1 ? block.pagesOffsets[1]
                                         : block.pagesOffsets[2];
      pages_[index] = 0;
    }
    if (place >= 0) lookUpPages();
  }

  // Starts on the next tile, if there is one, and always commits a group of copies.
  __device__ __forceinline__ void loadNext(uint16_t* tile) {
    if (place_ >= 0 && next_ < entries_.end) {
      const int entry = next_ + laneIndex();
#pragma unroll
      for (int index = 0; index < kMostSegments; ++index) {
        if (index >= layout_.segmentCount) break;
        const Segment& segment = layout_.segments[index];
        const std::byte* slot =
            entries_.holds(entry) ? plan_.directory.slotIn(segment.pool, pages_[index], entry) : nullptr;
        loadSegment(segment, slot, tile + segment.offset);
      }
      next_ += kTileEntries;
      lookUpPages();
    }
    commitCopies();
  }

 private:
  // A tile early, so that no copy waits for its page number.
  __device__ __forceinline__ void lookUpPages() {
    const int entry = next_ + laneIndex();
#pragma unroll
    for (int index = 0; index < kMostSegments; ++index) {
      if (index >= layout_.segmentCount || !entries_.holds(entry)) break;
      pages_[index] = plan_.directory.pageOf(layout_.segments[index].pool, pagesOffsets_[index], entry);
    }
  }

  // Entries without a slot become zeros: a stale page may hold NaN, which no weight of zero would hide.
  __device__ __forceinline__ void loadSegment(const Segment& segment, const std::byte* ownSlot, uint16_t* tile) const {
    const int entriesAtOnce = kLanes >> segment.laneShift, lanesPerEntry = 1 << segment.laneShift;
    const bool asStored = segment.aligned && segment.pool.type == ElementType::Bfloat16;
#pragma unroll 1
    for (int first = place_ * entriesAtOnce; first < kTileEntries; first += warps_ * entriesAtOnce) {
      const int entry = first + (laneIndex() >> segment.laneShift);
      const auto* slot =
          reinterpret_cast<const std::byte*>(__shfl_sync(kAllLanes, reinterpret_cast<uintptr_t>(ownSlot), entry));
#pragma unroll 1
      for (int column = (laneIndex() & (lanesPerEntry - 1)) * kPieceValues; column < segment.paddedCount;
           column += lanesPerEntry * kPieceValues) {
        uint16_t* target = tile + entry * layout_.entryStride + column;
        const bool present = slot && column < segment.columns.count;
        if (asStored) {
          copyAsync(target, present ? slot + 2 * (segment.columns.start + column) : segment.pool.data, present);
        } else {
          convertPiece(segment, present ? slot : nullptr, column, target);
        }
      }
    }
  }

  // Floats, bytes and ragged columns go through registers.
  __device__ __forceinline__ static void convertPiece(const Segment& segment, const std::byte* slot, int column,
                                                      uint16_t* target) {
    Piece values = {};
    if (slot && segment.aligned && segment.pool.type == ElementType::Float32) {
      loadPiece(reinterpret_cast<const float*>(slot) + segment.columns.start + column, values);
    } else if (slot) {
#pragma unroll
      for (int value = 0; value < kPieceValues; ++value) {
        if (column + value >= segment.columns.count) break;
        values[value] = valueIn(slot, segment.pool, segment.columns.start + column + value);
      }
    }
    storePiece(values, target);
  }

  const Plan& plan_;
  const TileLayout& layout_;
  const EntryRange entries_;
  const int place_;
  const int warps_;
  int next_;
  int pagesOffsets_[kMostSegments];
  int pages_[kMostSegments];
};

}  // namespace headshard::cuda
