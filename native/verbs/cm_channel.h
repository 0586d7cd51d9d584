#pragma once

#include <napi.h>

#include <cstdint>
#include <memory>
#include <unordered_map>

#include "verbs/rdmacm_abi.h"

namespace prereg {

// An event channel of librdmacm, and the identifiers on it. JavaScript names an identifier by a number that is never
// used again, which is the first argument of most methods. No identifier owns a queue pair: ours belong to a Context.
class CmChannel : public Napi::ObjectWrap<CmChannel> {
 public:
  static Napi::Function Define(Napi::Env env);
  explicit CmChannel(const Napi::CallbackInfo& info);

 private:
  rdmacm::Id* Find(const Napi::Value& number) const;
  Napi::Value Adopt(rdmacm::Id* id);

  Napi::Value CreateId(const Napi::CallbackInfo& info);
  void DestroyId(const Napi::CallbackInfo& info);
  Napi::Value Bind(const Napi::CallbackInfo& info);
  void Listen(const Napi::CallbackInfo& info);
  void ResolveAddress(const Napi::CallbackInfo& info);
  void ResolveRoute(const Napi::CallbackInfo& info);
  Napi::Value QueryPort(const Napi::CallbackInfo& info);
  Napi::Value QueryPath(const Napi::CallbackInfo& info);
  void Connect(const Napi::CallbackInfo& info);
  void Accept(const Napi::CallbackInfo& info);
  void Reject(const Napi::CallbackInfo& info);
  void Establish(const Napi::CallbackInfo& info);
  Napi::Value TakeEvent(const Napi::CallbackInfo& info);
  void Close(const Napi::CallbackInfo& info);

  const rdmacm::Library* library_ = nullptr;
  std::shared_ptr<rdmacm::Channel> channel_;
  std::unordered_map<uint64_t, std::shared_ptr<rdmacm::Id>> ids_;  // after the channel, so that they end before it
  uint64_t last_number_ = 0;
};

}  // namespace prereg
