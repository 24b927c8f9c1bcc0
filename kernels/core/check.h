#pragma once

#include <stdexcept>

namespace headshard {

// The binding turns the exception into a JavaScript error.
inline void check(bool condition, const char* failure) {
  if (!condition) throw std::runtime_error(failure);
}

}  // namespace headshard
