#pragma once

#include <infiniband/verbs.h>
#include <napi.h>

#include <memory>

#include "common/errors.h"

namespace prereg {

class CompletionQueue : public Napi::ObjectWrap<CompletionQueue> {
 public:
  static Napi::Function Define(Napi::Env env);
  explicit CompletionQueue(const Napi::CallbackInfo& info);

  const std::shared_ptr<ibv_cq>& queue() const { return RequireOpen(Env(), queue_); }

 private:
  Napi::Value Poll(const Napi::CallbackInfo& info);
  void Arm(const Napi::CallbackInfo& info);
  void Close(const Napi::CallbackInfo& info);

  std::shared_ptr<ibv_cq> queue_;
  Napi::ObjectReference batch_owner_;
  struct Completion* batch_ = nullptr;
};

}  // namespace prereg
