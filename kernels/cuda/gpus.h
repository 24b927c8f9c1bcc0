#pragma once

#include <string>

namespace headshard::cuda {

struct Gpu {
  int ordinal;
  std::string name;
  size_t totalBytes;
  int major;
  int minor;
  int multiprocessors;
  size_t sharedBytesPerBlock;
};

// Throws one line when there is no usable driver.
int countGpus();
Gpu describeGpu(int ordinal);
// Makes it this thread's GPU, if the kernels can run on it.
Gpu selectGpu(int ordinal);
// Creates this process's context on that GPU.
size_t measureFreeBytes(int ordinal);

}  // namespace headshard::cuda
