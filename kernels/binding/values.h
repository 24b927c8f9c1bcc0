// Reads and makes JavaScript values.
#pragma once

#include <napi.h>

#include <cmath>
#include <span>
#include <string_view>
#include <vector>

#include "core/check.h"

namespace headshard {

inline size_t sizeOf(const Napi::Value& value) {
  const double number = value.As<Napi::Number>().DoubleValue();
  check(number >= 0 && number <= 0x1p48 && number == std::floor(number), "expected a whole number, not negative");
  return number;
}

inline int intOf(const Napi::Value& value) {
  const size_t size = sizeOf(value);
  check(size <= INT32_MAX, "a number is too large");
  return size;
}

inline std::string textOf(const Napi::Value& value) { return value.As<Napi::String>().Utf8Value(); }

// The first `count` elements of a typed array.
inline std::span<std::byte> bytesOf(const Napi::Value& value, size_t count) {
  napi_typedarray_type type;
  size_t length;
  void* data;
  check(napi_get_typedarray_info(value.Env(), value, &type, &length, &data, nullptr, nullptr) == napi_ok,
        "expected a typed array");
  check(count <= length, "the array is too short");
  return {static_cast<std::byte*>(data), count * value.As<Napi::TypedArray>().ElementSize()};
}

inline Napi::Array listOf(Napi::Env env, const std::vector<std::string_view>& names) {
  Napi::Array list = Napi::Array::New(env);
  for (const std::string_view name : names) list.Set(list.Length(), Napi::String::New(env, name.data(), name.size()));
  return list;
}

}  // namespace headshard
