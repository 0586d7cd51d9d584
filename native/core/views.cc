#include "core/views.h"

#include <cstring>

#include "common/values.h"

namespace prereg {
namespace {

Napi::Value AddressOf(const Napi::CallbackInfo& info) { return FromPointer(info.Env(), ToSpan(info[0]).data()); }

Napi::Value IsDetached(const Napi::CallbackInfo& info) {
  return Napi::Boolean::New(info.Env(), info[0].IsArrayBuffer() && info[0].As<Napi::ArrayBuffer>().IsDetached());
}

void Detach(const Napi::CallbackInfo& info) { info[0].As<Napi::ArrayBuffer>().Detach(); }

void Zero(const Napi::CallbackInfo& info) { std::memset(ToPointer(info[0]), 0, ToUnsigned(info[1])); }

// Takes (view, viewOffset, address, bytes). Returns false, and copies nothing, if the view has shrunk or is detached.
template <bool kIntoView>
Napi::Value Copy(const Napi::CallbackInfo& info) {
  const std::span<std::byte> view = ToSpan(info[0]);
  const size_t offset = ToUnsigned(info[1]);
  std::byte* address = ToPointer(info[2]);
  const size_t bytes = ToUnsigned(info[3]);
  const bool fits = offset + bytes <= view.size();
  if (fits && bytes > 0) {
    std::memmove(kIntoView ? view.data() + offset : address, kIntoView ? address : view.data() + offset, bytes);
  }
  return Napi::Boolean::New(info.Env(), fits);
}

}  // namespace

void ExportViews(Napi::Env env, Napi::Object exports) {
  exports.Set("addressOf", Napi::Function::New<AddressOf>(env));
  exports.Set("isDetached", Napi::Function::New<IsDetached>(env));
  exports.Set("detach", Napi::Function::New<Detach>(env));
  exports.Set("zero", Napi::Function::New<Zero>(env));
  exports.Set("copyFromView", Napi::Function::New<Copy<false>>(env));
  exports.Set("copyToView", Napi::Function::New<Copy<true>>(env));
}

}  // namespace prereg
