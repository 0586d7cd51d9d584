#pragma once

#include <napi.h>
#include <uv.h>

#include <memory>

namespace prereg {

// A libuv handle that calls a JavaScript function. It does not keep Node alive until it is asked to.
template <typename UvHandle>
class LoopHandle {
 public:
  // `init` takes the loop and the handle, and either initialises the handle or throws.
  template <typename Init>
  LoopHandle(const Napi::Function& callback, Init init)
      : callback_(Napi::Persistent(callback)), context_(callback.Env(), "PREREG") {
    auto state = std::make_unique<State>();
    uv_loop_t* loop = nullptr;
    napi_get_uv_event_loop(callback.Env(), &loop);
    init(loop, &state->handle);

    state_ = state.release();
    state_->owner = this;
    state_->handle.data = state_;
    // A handle that is still open when a worker ends aborts the process.
    napi_add_async_cleanup_hook(
        callback.Env(), [](napi_async_cleanup_hook_handle, void* data) { static_cast<State*>(data)->Close(); }, state_,
        &state_->hook);
    uv_unref(state_->base());
  }

  LoopHandle(const LoopHandle&) = delete;
  LoopHandle& operator=(const LoopHandle&) = delete;

  ~LoopHandle() {
    if (state_ != nullptr) state_->Close();
  }

  // Null once it is closed.
  [[nodiscard]] UvHandle* get() const { return state_ == nullptr ? nullptr : &state_->handle; }

  void KeepAlive(bool keep) {
    if (state_ != nullptr) (keep ? uv_ref : uv_unref)(state_->base());
  }

  void Close() {
    if (state_ != nullptr) state_->Close();
    callback_.Reset();
  }

  // Plain Node-API, since a worker that is being terminated refuses the call, and nothing may unwind into libuv.
  static void Notify(UvHandle* handle) {
    const LoopHandle& self = *static_cast<State*>(handle->data)->owner;
    const Napi::Env env = self.callback_.Env();
    const Napi::HandleScope scope(env);
    napi_make_callback(env, self.context_, env.Global(), self.callback_.Value(), 0, nullptr, nullptr);
    napi_value exception = nullptr;
    if (env.IsExceptionPending() && napi_get_and_clear_last_exception(env, &exception) == napi_ok) {
      napi_fatal_exception(env, exception);
    }
  }

 private:
  struct State {
    uv_handle_t* base() { return reinterpret_cast<uv_handle_t*>(&handle); }

    void Close() {
      if (owner == nullptr) return;
      owner->state_ = nullptr;
      owner = nullptr;
      uv_close(base(), [](uv_handle_t* closed) {
        const std::unique_ptr<State> state(static_cast<State*>(closed->data));
        napi_remove_async_cleanup_hook(state->hook);
      });
    }

    UvHandle handle{};
    LoopHandle* owner = nullptr;
    napi_async_cleanup_hook_handle hook = nullptr;
  };

  State* state_ = nullptr;  // libuv frees it later than we are freed
  Napi::FunctionReference callback_;
  Napi::AsyncContext context_;
};

}  // namespace prereg
