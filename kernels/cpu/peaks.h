#pragma once

#include "cpu/form.h"

namespace headshard::cpu {

struct Peaks {
  double bytesPerSecond;
  double operationsPerSecond;
};

// The two limits of a roofline, over all the threads. Memory is read in a buffer of `bytes`.
Peaks measurePeaks(const Form& form, int threads, size_t bytes);

}  // namespace headshard::cpu
