#include "core/atomics.h"

#include <algorithm>
#include <array>
#include <atomic>
#include <cstring>

#include "common/values.h"
#include "core/reductions.h"

namespace prereg {
namespace {

using Word = std::atomic_ref<uint64_t>;
static_assert(Word::is_always_lock_free, "a lock would be private to one process");

Word ToWord(const Napi::Value& value) {
  const uint64_t address = ToUnsigned(value);
  if (address == 0 || address % Word::required_alignment != 0) {
    throw Napi::RangeError::New(value.Env(), "an atomic needs an aligned address");
  }
  return Word(*reinterpret_cast<uint64_t*>(address));
}

// Modulo 2^64.
uint64_t ToBits(const Napi::Value& value) {
  bool lossless = false;
  return value.As<Napi::BigInt>().Uint64Value(&lossless);
}

Napi::Value FetchAdd(const Napi::CallbackInfo& info) {
  return Napi::BigInt::New(info.Env(), ToWord(info[0]).fetch_add(ToBits(info[1])));
}

Napi::Value CompareSwap(const Napi::CallbackInfo& info) {
  uint64_t found = ToBits(info[1]);
  ToWord(info[0]).compare_exchange_strong(found, ToBits(info[2]));
  return Napi::BigInt::New(info.Env(), found);
}

// The kernel works on a snapshot of many elements. One that has changed since is done again, by itself.
template <typename Bits>
void AccumulateAs(Kernel kernel, std::byte* target, const std::byte* source, size_t bytes) {
  constexpr size_t kBatch = 64;
  std::array<Bits, kBatch> old{};
  std::array<Bits, kBatch> combined{};
  const auto combine = [&](size_t first, size_t count, const std::byte* operands) {
    kernel({reinterpret_cast<std::byte*>(&combined[first]), nullptr, reinterpret_cast<std::byte*>(&old[first]),
            operands + first * sizeof(Bits), count * sizeof(Bits)});
  };
  for (size_t done = 0; done < bytes; done += sizeof old) {
    const size_t count = std::min(kBatch, (bytes - done) / sizeof(Bits));
    auto* elements = reinterpret_cast<Bits*>(target + done);
    for (size_t i = 0; i < count; i++) old[i] = std::atomic_ref<Bits>(elements[i]).load(std::memory_order_relaxed);
    combine(0, count, source + done);
    for (size_t i = 0; i < count; i++) {
      while (!std::atomic_ref<Bits>(elements[i]).compare_exchange_weak(old[i], combined[i]))
        combine(i, 1, source + done);
    }
  }
}

// Takes (target, source, bytes, operator, element). Each element of the target is updated atomically.
void Accumulate(const Napi::CallbackInfo& info) {
  const auto element = ToUnsigned<uint8_t>(info[4]);
  const Kernel kernel = FindKernel(ToUnsigned<uint8_t>(info[3]), element);
  const size_t size = kernel == nullptr ? 0 : SizeOf(static_cast<Element>(element));
  const size_t bytes = ToUnsigned(info[2]);
  if (size == 0 || ToUnsigned(info[0]) % size != 0 || bytes % size != 0) {
    throw Napi::RangeError::New(info.Env(), "there is no such accumulation");
  }
  const auto wide = size == 4 ? AccumulateAs<uint32_t> : AccumulateAs<uint64_t>;
  const auto narrow = size == 1 ? AccumulateAs<uint8_t> : AccumulateAs<uint16_t>;
  (size > 2 ? wide : narrow)(kernel, ToPointer(info[0]), ToPointer(info[1]), bytes);
}

}  // namespace

void ExportAtomics(Napi::Env env, Napi::Object exports) {
  exports.Set("accumulate", Napi::Function::New<Accumulate>(env));
  exports.Set("fetchAdd", Napi::Function::New<FetchAdd>(env));
  exports.Set("compareSwap", Napi::Function::New<CompareSwap>(env));
}

}  // namespace prereg
