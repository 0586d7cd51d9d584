#pragma once

#include <napi.h>

#include "common/descriptor.h"
#include "common/errors.h"

namespace prereg {

// One open of the kernel module: a partition, and the program's end of its delegator.
class Partition : public Napi::ObjectWrap<Partition> {
 public:
  static Napi::Function Define(Napi::Env env);
  explicit Partition(const Napi::CallbackInfo& info);

  int fd() const { return RequireOpen(Env(), device_).get(); }

 private:
  void Map(const Napi::CallbackInfo& info);
  Napi::Value Regions(const Napi::CallbackInfo& info);
  Napi::Value PseudoFaults(const Napi::CallbackInfo& info);
  Napi::Value Call(const Napi::CallbackInfo& info);
  Napi::Value Collect(const Napi::CallbackInfo& info);
  void Close(const Napi::CallbackInfo& info);

  Descriptor device_;
};

}  // namespace prereg
