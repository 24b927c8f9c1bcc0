// Moves entries into and out of their pages.
#pragma once

#include "cuda/context.h"

namespace headshard::cuda {

void append(Context& context, const View& entries, const PageDirectory& directory, const CacheLists& cache);
void readEntries(Context& context, const PageDirectory& directory, const CacheLists& cache, int firstEntry,
                 const View& target);
void readSlots(Context& context, const PagePool& pool, const int32_t* slots, const View& target);
void writeSlots(Context& context, const View& source, const int32_t* slots, const PagePool& pool);
void copyPages(Context& context, const PageCopies& copies);

}  // namespace headshard::cuda
