#pragma once

namespace headshard {

template <class T>
constexpr T divideUp(T value, T unit) {
  return (value + unit - 1) / unit;
}

template <class T>
constexpr T roundUp(T value, T unit) {
  return divideUp(value, unit) * unit;
}

}  // namespace headshard
