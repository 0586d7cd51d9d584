#include "core/watcher.h"

#include <uv.h>

#include <memory>

#include "common/descriptor.h"
#include "common/errors.h"
#include "common/values.h"

namespace prereg {

struct Watcher::Handle {
  uv_handle_t* base() { return reinterpret_cast<uv_handle_t*>(&poll); }

  void Close() {
    if (owner == nullptr) return;
    owner->handle_ = nullptr;
    owner = nullptr;
    uv_close(base(), [](uv_handle_t* closed) {
      const std::unique_ptr<Handle> handle(static_cast<Handle*>(closed->data));
      napi_remove_async_cleanup_hook(handle->hook);
    });
    fd = Descriptor();
  }

  uv_poll_t poll{};
  Descriptor fd;  // a copy, so that the original's owner may close it at any time
  Watcher* owner = nullptr;
  napi_async_cleanup_hook_handle hook = nullptr;
};

Napi::Function Watcher::Define(Napi::Env env) {
  return DefineClass(env, "Watcher",
                     {InstanceMethod<&Watcher::KeepAlive>("keepAlive"), InstanceMethod<&Watcher::Close>("close")});
}

Watcher::Watcher(const Napi::CallbackInfo& info)
    : ObjectWrap(info), callback_(Napi::Persistent(info[1].As<Napi::Function>())), context_(info.Env(), "PREREG") {
  const Napi::Env env = info.Env();
  auto handle = std::make_unique<Handle>();
  handle->fd = Duplicate(env, ToUnsigned<int>(info[0]));
  uv_loop_t* loop = nullptr;
  napi_get_uv_event_loop(env, &loop);
  // This also makes the descriptor non-blocking.
  if (const int result = uv_poll_init(loop, &handle->poll, handle->fd.get())) ThrowErrno(env, "uv_poll_init", -result);

  handle_ = handle.release();
  handle_->owner = this;
  handle_->poll.data = handle_;
  // A handle that is still open when a worker ends aborts the process.
  napi_add_async_cleanup_hook(
      env, [](napi_async_cleanup_hook_handle, void* data) { static_cast<Handle*>(data)->Close(); }, handle_,
      &handle_->hook);
  uv_unref(handle_->base());
  uv_poll_start(&handle_->poll, UV_READABLE,
                [](uv_poll_t* poll, int, int) { static_cast<Handle*>(poll->data)->owner->Notify(); });
}

Watcher::~Watcher() {
  if (handle_ != nullptr) handle_->Close();
}

// Plain Node-API, since a worker that is being terminated refuses the call, and nothing may unwind into libuv.
void Watcher::Notify() {
  const Napi::Env env = Env();
  const Napi::HandleScope scope(env);
  napi_make_callback(env, context_, env.Global(), callback_.Value(), 0, nullptr, nullptr);
  napi_value exception = nullptr;
  if (env.IsExceptionPending() && napi_get_and_clear_last_exception(env, &exception) == napi_ok) {
    napi_fatal_exception(env, exception);
  }
}

void Watcher::KeepAlive(const Napi::CallbackInfo& info) {
  if (handle_ != nullptr) (info[0].ToBoolean() ? uv_ref : uv_unref)(handle_->base());
}

void Watcher::Close(const Napi::CallbackInfo&) {
  if (handle_ != nullptr) handle_->Close();
  callback_.Reset();
}

}  // namespace prereg
