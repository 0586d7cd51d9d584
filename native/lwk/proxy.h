#pragma once

#include <napi.h>
#include <sys/types.h>

#include <memory>

#include "common/descriptor.h"
#include "verbs/context.h"

namespace prereg {

// The proxy process, as the program owns it. It does not outlive this object.
class Proxy : public Napi::ObjectWrap<Proxy> {
 public:
  static Napi::Function Define(Napi::Env env);
  explicit Proxy(const Napi::CallbackInfo& info);
  ~Proxy() override { Reap(); }

 private:
  void Kill(const Napi::CallbackInfo& info);
  void Close(const Napi::CallbackInfo& info);
  void End();
  void Reap();

  std::shared_ptr<Domain> domain_;
  Descriptor partition_;
  pid_t pid_ = 0;
  Descriptor exit_;  // readable once all its threads have ended
};

}  // namespace prereg
