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

}  // namespace

void ExportViews(Napi::Env env, Napi::Object exports) {
  exports.Set("addressOf", Napi::Function::New<AddressOf>(env));
  exports.Set("isDetached", Napi::Function::New<IsDetached>(env));
  exports.Set("detach", Napi::Function::New<Detach>(env));
  exports.Set("zero", Napi::Function::New<Zero>(env));
}

}  // namespace prereg
