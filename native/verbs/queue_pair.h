#pragma once

#include <infiniband/verbs.h>
#include <napi.h>

#include <memory>

#include "verbs/early_reset.h"

namespace prereg {

// A reliable, connected queue pair.
class QueuePair : public Napi::ObjectWrap<QueuePair> {
 public:
  static Napi::Function Define(Napi::Env env);
  explicit QueuePair(const Napi::CallbackInfo& info);

 private:
  ibv_qp* pair() const;
  void Connect(const Napi::CallbackInfo& info);
  void PostSends(const Napi::CallbackInfo& info);
  void PostReceives(const Napi::CallbackInfo& info);
  void Close(const Napi::CallbackInfo& info);

  std::shared_ptr<ibv_qp> pair_;
  EarlyReset<ibv_qp> early_reset_{Env(), pair_};
};

}  // namespace prereg
