#pragma once

#include <napi.h>

namespace prereg {

// Calls back from the event loop while a descriptor is readable. It keeps Node alive only when asked to.
class Watcher : public Napi::ObjectWrap<Watcher> {
 public:
  static Napi::Function Define(Napi::Env env);
  explicit Watcher(const Napi::CallbackInfo& info);
  ~Watcher() override;

 private:
  struct Handle;

  void Notify();
  void KeepAlive(const Napi::CallbackInfo& info);
  void Close(const Napi::CallbackInfo& info);

  Handle* handle_ = nullptr;  // libuv frees it later than we are freed
  Napi::FunctionReference callback_;
  Napi::AsyncContext context_;
};

}  // namespace prereg
