#pragma once

#include <napi.h>

#include <unordered_map>

#include "common/descriptor.h"

namespace prereg {

// Unix sockets to this user's processes on this host, behind one descriptor to wait on. They carry descriptors, which
// Node's own cannot. The name is abstract, so no file is left behind. Nothing here blocks. That descriptor is
// readable only for what is new, so a message that cannot be taken yet does not keep the process awake.
class ControlSockets : public Napi::ObjectWrap<ControlSockets> {
 public:
  static Napi::Function Define(Napi::Env env);
  explicit ControlSockets(const Napi::CallbackInfo& info);

 private:
  uint32_t Add(Napi::Env env, Descriptor socket);
  int Fd(const Napi::Value& id) const;
  Napi::Value Connect(const Napi::CallbackInfo& info);
  void Accept(const Napi::CallbackInfo& info);
  Napi::Value Ready(const Napi::CallbackInfo& info);
  Napi::Value Send(const Napi::CallbackInfo& info);
  Napi::Value Peek(const Napi::CallbackInfo& info);
  Napi::Value ReceivedFd(const Napi::CallbackInfo& info);
  void Consume(const Napi::CallbackInfo& info);
  void Disconnect(const Napi::CallbackInfo& info);
  void Close(const Napi::CallbackInfo& info);

  Descriptor poller_;
  Descriptor listener_;
  Descriptor received_;  // what came with the last message
  Descriptor spare_;     // makes room for that, in a process that is at its limit
  std::unordered_map<uint32_t, Descriptor> sockets_;
  uint32_t ids_ = 0;
};

}  // namespace prereg
