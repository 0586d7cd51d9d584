#include "core/process.h"

#include <atomic>

#include "common/values.h"

namespace prereg {
namespace {

// Takes whether to join now, and says whether any thread had joined before. Each worker has its own environment.
Napi::Value JoinLauncher(const Napi::CallbackInfo& info) {
  static std::atomic<bool> has_joined = false;
  return Napi::Boolean::New(info.Env(), info[0].ToBoolean() ? has_joined.exchange(true) : has_joined.load());
}

// V8 answers a rise in external memory with a collection.
void ReportPressure(const Napi::CallbackInfo& info) {
  const auto bytes = ToUnsigned<int64_t>(info[0]);
  Napi::MemoryManagement::AdjustExternalMemory(info.Env(), bytes);
  Napi::MemoryManagement::AdjustExternalMemory(info.Env(), -bytes);
}

}  // namespace

void ExportProcess(Napi::Env env, Napi::Object exports) {
  exports.Set("joinLauncher", Napi::Function::New<JoinLauncher>(env));
  exports.Set("reportPressure", Napi::Function::New<ReportPressure>(env));
}

}  // namespace prereg
