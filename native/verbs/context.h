#pragma once

#include <infiniband/verbs.h>
#include <napi.h>

#include <memory>

#include "common/errors.h"

namespace prereg {

// Every verbs object shares ownership of those that it was made from, so they end in a valid order however they end.
struct Domain {
  ~Domain();

  // That of the processor we are on, so that the ranks of a host do not all take their interrupts on one.
  int CompletionVector() const;

  ibv_context* context = nullptr;
  ibv_pd* pd = nullptr;
  ibv_comp_channel* channel = nullptr;
};

Napi::Value ListDevices(const Napi::CallbackInfo& info);
// What mlx5 will read when it makes a queue pair. In a worker, process.env is only a copy.
Napi::Value ScattersToCompletions(const Napi::CallbackInfo& info);

// An open device, with one protection domain and one completion channel.
class Context : public Napi::ObjectWrap<Context> {
 public:
  static Napi::Function Define(Napi::Env env);
  explicit Context(const Napi::CallbackInfo& info);

  const std::shared_ptr<Domain>& domain() const { return RequireOpen(Env(), domain_); }

 private:
  Napi::Value QueryDevice(const Napi::CallbackInfo& info);
  Napi::Value QueryPort(const Napi::CallbackInfo& info);
  Napi::Value QueryGid(const Napi::CallbackInfo& info);
  Napi::Value QueryPkey(const Napi::CallbackInfo& info);
  Napi::Value TakeNotification(const Napi::CallbackInfo& info);
  Napi::Value TakeEvent(const Napi::CallbackInfo& info);
  void Close(const Napi::CallbackInfo& info);

  std::shared_ptr<Domain> domain_;
};

}  // namespace prereg
