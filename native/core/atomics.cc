#include "core/atomics.h"

#include <atomic>

#include "common/values.h"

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

}  // namespace

void ExportAtomics(Napi::Env env, Napi::Object exports) {
  exports.Set("fetchAdd", Napi::Function::New<FetchAdd>(env));
  exports.Set("compareSwap", Napi::Function::New<CompareSwap>(env));
}

}  // namespace prereg
