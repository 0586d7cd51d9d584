#pragma once

#include <infiniband/verbs.h>
#include <napi.h>

#include <memory>

#include "common/errors.h"
#include "verbs/early_reset.h"

namespace prereg {

// Receive buffers that several queue pairs draw on.
class SharedReceiveQueue : public Napi::ObjectWrap<SharedReceiveQueue> {
 public:
  static Napi::Function Define(Napi::Env env);
  explicit SharedReceiveQueue(const Napi::CallbackInfo& info);

  const std::shared_ptr<ibv_srq>& queue() const { return RequireOpen(Env(), queue_); }

 private:
  void PostReceives(const Napi::CallbackInfo& info);
  void Close(const Napi::CallbackInfo& info);

  std::shared_ptr<ibv_srq> queue_;
  EarlyReset<ibv_srq> early_reset_{Env(), queue_};
};

}  // namespace prereg
