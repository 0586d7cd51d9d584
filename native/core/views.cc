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

// Takes (target, targetOffset, source, sourceOffset, bytes). Returns false, and copies nothing, if a view is too short.
Napi::Value Copy(const Napi::CallbackInfo& info) {
  const size_t bytes = ToUnsigned(info[4]);
  if (bytes == 0) return Napi::Boolean::New(info.Env(), true);
  std::byte* target = Locate(info[0], info[1], bytes);
  const std::byte* source = Locate(info[2], info[3], bytes);
  const bool fits = target != nullptr && source != nullptr;
  if (fits) std::memmove(target, source, bytes);
  return Napi::Boolean::New(info.Env(), fits);
}

}  // namespace

void ExportViews(Napi::Env env, Napi::Object exports) {
  exports.Set("addressOf", Napi::Function::New<AddressOf>(env));
  exports.Set("isDetached", Napi::Function::New<IsDetached>(env));
  exports.Set("detach", Napi::Function::New<Detach>(env));
  exports.Set("zero", Napi::Function::New<Zero>(env));
  exports.Set("copy", Napi::Function::New<Copy>(env));
}

}  // namespace prereg
