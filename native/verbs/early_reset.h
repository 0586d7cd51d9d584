#pragma once

#include <napi.h>

#include <memory>
#include <utility>

namespace prereg {

// Resets a pointer as its thread ends, before any finalizer runs. Finalizers have no order, and a queue must go before
// the regions that its requests name.
template <typename T>
class EarlyReset {
 public:
  EarlyReset(napi_env env, std::shared_ptr<T>& pointer) : env_(env), pointer_(&pointer) {
    napi_add_env_cleanup_hook(env_, Run, this);
  }
  EarlyReset(const EarlyReset&) = delete;
  ~EarlyReset() {
    if (pointer_ != nullptr) napi_remove_env_cleanup_hook(env_, Run, this);
  }

 private:
  static void Run(void* self) { std::exchange(static_cast<EarlyReset*>(self)->pointer_, nullptr)->reset(); }

  napi_env env_;
  std::shared_ptr<T>* pointer_;
};

}  // namespace prereg
