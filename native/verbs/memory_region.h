#pragma once

#include <infiniband/verbs.h>
#include <napi.h>

#include <memory>

namespace prereg {

// Takes an address, a size and a power of two. Returns the start of that many NIC addresses that no thread has had,
// equal to the address modulo that power, or nothing if none are left.
Napi::Value TakeNicAddresses(const Napi::CallbackInfo& info);

// One ibv_reg_mr, of a range of addresses or of a view. A view's memory is held for as long as the NIC may use it.
class MemoryRegion : public Napi::ObjectWrap<MemoryRegion> {
 public:
  static Napi::Function Define(Napi::Env env);
  explicit MemoryRegion(const Napi::CallbackInfo& info);

 private:
  void ReleaseView(const Napi::CallbackInfo& info);
  void Close(const Napi::CallbackInfo& info);

  std::shared_ptr<void> backing_store_;  // declared first, so that it outlives the registration
  std::shared_ptr<ibv_mr> region_;
};

}  // namespace prereg
