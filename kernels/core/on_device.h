// Marks arithmetic that all back ends share, where it cannot be constexpr.
#pragma once

#ifdef __CUDACC__
#define HEADSHARD_ON_DEVICE __device__
#else
#define HEADSHARD_ON_DEVICE
#endif
