// Takes the place of kernels/cuda/ptx.cuh.
#pragma once

#include "simt/builtins.h"

namespace headshard::cuda {

std::byte* sharedMemory();
uint32_t packBfloats(float low, float high);
float fromFloat16(uint16_t bits);
float powerOfTwo(float exponent);
void multiplyTiles(float (&sums)[4], uint4 a, uint32_t b0, uint32_t b1);
uint4 loadMatrices(const uint16_t* row);
uint4 loadMatricesTransposed(const uint16_t* row);
void copyAsync(void* target, const void* source, bool present);
void commitCopies();
void landCopies(size_t pendingGroups);

template <int Pending>
void awaitCopies() {
  landCopies(Pending);
}

}  // namespace headshard::cuda
