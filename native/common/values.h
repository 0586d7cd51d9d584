#pragma once

#include <napi.h>

#include <cstddef>
#include <cstdint>
#include <limits>
#include <span>

namespace prereg {

template <typename T = uint64_t>
T ToUnsigned(const Napi::Value& value) {
  constexpr double kMaxExact = 9007199254740991.0;
  const double number = value.As<Napi::Number>().DoubleValue();
  if (!(number >= 0 && number <= kMaxExact && number <= static_cast<double>(std::numeric_limits<T>::max()))) {
    throw Napi::RangeError::New(value.Env(), "a number is out of range");
  }
  return static_cast<T>(number);
}

inline std::byte* ToPointer(const Napi::Value& value) { return reinterpret_cast<std::byte*>(ToUnsigned(value)); }

// For an address that JavaScript has left in a shared array.
template <typename T = std::byte>
T* PointerTo(double address) {
  return reinterpret_cast<T*>(static_cast<uintptr_t>(static_cast<int64_t>(address)));
}

inline Napi::Number FromPointer(Napi::Env env, const void* pointer) {
  return Napi::Number::New(env, static_cast<double>(reinterpret_cast<uintptr_t>(pointer)));
}

// The memory behind a typed array or DataView, as the engine knows it: no JavaScript getter can misreport it.
template <typename T = std::byte>
std::span<T> ToSpan(const Napi::Value& view) {
  void* data = nullptr;
  size_t bytes = 0;
  if (!view.IsBuffer() || napi_get_buffer_info(view.Env(), view, &data, &bytes) != napi_ok) {
    throw Napi::TypeError::New(view.Env(), "expected a typed array or a DataView");
  }
  return {static_cast<T*>(data), bytes / sizeof(T)};
}

// Exports an array of doubles that JavaScript and a function share, and gives its memory.
template <typename Operands>
void* ExportOperands(Napi::Object exports, const char* name) {
  const auto operands = Napi::Float64Array::New(exports.Env(), sizeof(Operands) / sizeof(double));
  exports.DefineProperty(Napi::PropertyDescriptor::Value(name, operands, napi_enumerable));
  return ToSpan(operands).data();
}

// For a function that is called too often to pay for the C++ wrapper.
inline void ExportPlainFunction(Napi::Object exports, const char* name, napi_callback callback, void* data) {
  napi_value function = nullptr;
  napi_create_function(exports.Env(), name, NAPI_AUTO_LENGTH, callback, data, &function);
  exports.Set(name, function);
}

template <typename Wrapper>
Wrapper& ToWrapper(const Napi::Value& value) {
  return *Wrapper::Unwrap(value.As<Napi::Object>());
}

}  // namespace prereg
