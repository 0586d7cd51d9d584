#pragma once

#include <napi.h>

#include <memory>

namespace prereg {

// A rank's UD queue pair. A thread of its own answers probes while JavaScript computes, notes whom it has
// heard from, and queues all other datagrams.
class DatagramPort : public Napi::ObjectWrap<DatagramPort> {
 public:
  static Napi::Function Define(Napi::Env env);
  explicit DatagramPort(const Napi::CallbackInfo& info);
  ~DatagramPort() override;

 private:
  class Listener;

  Listener& listener() const;
  void Send(const Napi::CallbackInfo& info);
  Napi::Value Take(const Napi::CallbackInfo& info);
  Napi::Value SilentMs(const Napi::CallbackInfo& info);
  void Close(const Napi::CallbackInfo& info);

  Napi::Reference<Napi::Uint32Array> has_news_;  // first, so that it outlives the thread that writes it
  std::unique_ptr<Listener> listener_;
};

}  // namespace prereg
