#include "core/event_loop.h"

#include <poll.h>
#include <sched.h>

#include <vector>

#include "common/descriptor.h"
#include "common/errors.h"
#include "common/values.h"
#include "core/loop_handle.h"

namespace prereg {
namespace {

// Takes (descriptor, callback), and calls back while the descriptor is readable.
class Watcher : public Napi::ObjectWrap<Watcher> {
 public:
  static Napi::Function Define(Napi::Env env) {
    return DefineClass(env, "Watcher",
                       {InstanceMethod<&Watcher::KeepAlive>("keepAlive"), InstanceMethod<&Watcher::Close>("close")});
  }

  explicit Watcher(const Napi::CallbackInfo& info)
      : ObjectWrap(info),
        fd_(Duplicate(info.Env(), ToUnsigned<int>(info[0]))),
        poll_(info[1].As<Napi::Function>(), [&](uv_loop_t* loop, uv_poll_t* poll) {
          // This also makes the descriptor non-blocking.
          if (const int result = uv_poll_init(loop, poll, fd_.get())) ThrowErrno(info.Env(), "uv_poll_init", -result);
        }) {
    uv_poll_start(poll_.get(), UV_READABLE, [](uv_poll_t* poll, int, int) { LoopHandle<uv_poll_t>::Notify(poll); });
    info.This().As<Napi::Object>().Set("fd", fd_.get());
  }

 private:
  void KeepAlive(const Napi::CallbackInfo& info) { poll_.KeepAlive(info[0].ToBoolean()); }

  void Close(const Napi::CallbackInfo&) {
    poll_.Close();
    fd_ = Descriptor();
  }

  Descriptor fd_;  // a copy, so that the original's owner may close it at any time
  LoopHandle<uv_poll_t> poll_;
};

// Takes (onTurn, onTimer). It stands for setImmediate and setTimeout, which a test runner may have mocked.
class LoopHooks : public Napi::ObjectWrap<LoopHooks> {
 public:
  static Napi::Function Define(Napi::Env env) {
    return DefineClass(
        env, "LoopHooks",
        {InstanceMethod<&LoopHooks::AwaitTurn>("awaitTurn"), InstanceMethod<&LoopHooks::SetTimer>("setTimer"),
         InstanceMethod<&LoopHooks::IsAliveWithoutUs>("isAliveWithoutUs")});
  }

  explicit LoopHooks(const Napi::CallbackInfo& info)
      : ObjectWrap(info),
        idle_(info[0].As<Napi::Function>(), uv_idle_init),
        timer_(info[1].As<Napi::Function>(), uv_timer_init) {
    idle_.KeepAlive(true);
  }

 private:
  // An idle handle runs once in each iteration of the loop, and keeps that iteration from blocking.
  void AwaitTurn(const Napi::CallbackInfo&) {
    if (idle_.get() == nullptr) return;
    uv_idle_start(idle_.get(), [](uv_idle_t* idle) {
      uv_idle_stop(idle);
      LoopHandle<uv_idle_t>::Notify(idle);
    });
  }

  // Takes (milliseconds, whether it keeps Node alive).
  void SetTimer(const Napi::CallbackInfo& info) {
    if (timer_.get() == nullptr) return;
    // The loop's own time stands still while JavaScript runs.
    uv_update_time(timer_.get()->loop);
    uv_timer_start(timer_.get(), LoopHandle<uv_timer_t>::Notify, ToUnsigned(info[0]), 0);
    timer_keeps_alive_ = info[1].ToBoolean();
    timer_.KeepAlive(timer_keeps_alive_);
  }

  // Whether any handle or request but these two keeps the loop alive.
  Napi::Value IsAliveWithoutUs(const Napi::CallbackInfo& info) {
    idle_.KeepAlive(false);
    timer_.KeepAlive(false);
    const bool is_alive = timer_.get() == nullptr || uv_loop_alive(timer_.get()->loop) != 0;
    idle_.KeepAlive(true);
    timer_.KeepAlive(timer_keeps_alive_);
    return Napi::Boolean::New(info.Env(), is_alive);
  }

  LoopHandle<uv_idle_t> idle_;
  LoopHandle<uv_timer_t> timer_;
  bool timer_keeps_alive_ = false;
};

// Takes (an Int32Array of descriptors, milliseconds), and replaces each that is not readable by then with -1.
void PollDescriptors(const Napi::CallbackInfo& info) {
  const std::span<int32_t> fds = ToSpan<int32_t>(info[0]);
  std::vector<pollfd> entries;
  entries.reserve(fds.size());
  for (const int32_t fd : fds) entries.push_back({fd, POLLIN, 0});
  // A signal ends the wait with nothing readable, and the caller tries again.
  poll(entries.data(), entries.size(), ToUnsigned<int>(info[1]));
  for (size_t i = 0; i < fds.size(); i++) {
    if (entries[i].revents == 0) fds[i] = -1;
  }
}

// Writes the milliseconds to the double that the function's data points at.
napi_value ReadClock(napi_env env, napi_callback_info info) {
  constexpr double kNanosecondsPerMs = 1e6;
  void* data = nullptr;
  napi_get_cb_info(env, info, nullptr, nullptr, nullptr, &data);
  *static_cast<double*>(data) = static_cast<double>(uv_hrtime()) / kNanosecondsPerMs;
  return nullptr;
}

}  // namespace

void ExportEventLoop(Napi::Env env, Napi::Object exports) {
  const auto clock = Napi::Float64Array::New(env, 1);
  exports.DefineProperty(Napi::PropertyDescriptor::Value("clock", clock, napi_enumerable));
  napi_value read_clock = nullptr;
  napi_create_function(env, "readClock", NAPI_AUTO_LENGTH, ReadClock, ToSpan(clock).data(), &read_clock);
  exports.Set("readClock", read_clock);
  exports.Set("Watcher", Watcher::Define(env));
  exports.Set("LoopHooks", LoopHooks::Define(env));
  exports.Set("pollDescriptors", Napi::Function::New<PollDescriptors>(env));
  exports.Set("yieldProcessor", Napi::Function::New(env, [](const Napi::CallbackInfo&) { sched_yield(); }));
}

}  // namespace prereg
