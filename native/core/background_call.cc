#include "core/background_call.h"

#include <atomic>
#include <chrono>
#include <exception>
#include <memory>
#include <mutex>
#include <thread>
#include <utility>

namespace prereg {
namespace {

std::atomic<int> calls_running;

class Call {
 public:
  static Napi::Value Start(Napi::Env env, std::function<Strings()> work) {
    const auto call = std::make_shared<Call>(env);
    call->done_ = Napi::ThreadSafeFunction::New(env, Napi::Function(), "PREREG", 0, 1, [call](Napi::Env) {
      const std::scoped_lock lock(call->mutex_);
      call->abandoned_ = true;
    });
    call->done_.Unref(env);
    std::thread([call, work = std::move(work)] { call->Run(work); }).detach();
    calls_running++;
    return call->result_.Promise();
  }

  explicit Call(Napi::Env env) : result_(env) {}

 private:
  void Run(const std::function<Strings()>& work) {
    try {
      values_ = work();
    } catch (const std::exception& error) {
      failure_ = error.what();
    }
    calls_running--;
    const std::scoped_lock lock(mutex_);
    if (abandoned_) return;
    if (done_.NonBlockingCall([this](Napi::Env env, Napi::Function) { Settle(env); }) == napi_ok) done_.Release();
  }

  void Settle(Napi::Env env) {
    if (!failure_.empty()) return result_.Reject(Napi::Error::New(env, failure_).Value());
    Napi::Array values = Napi::Array::New(env, values_.size());
    for (uint32_t i = 0; i < values_.size(); i++) values.Set(i, values_[i]);
    result_.Resolve(values);
  }

  Napi::Promise::Deferred result_;
  Napi::ThreadSafeFunction done_;  // its finalizer keeps this object alive
  std::mutex mutex_;
  bool abandoned_ = false;  // the environment has ended, and `done_` with it
  Strings values_;
  std::string failure_;
};

}  // namespace

Napi::Value CallInBackground(Napi::Env env, std::function<Strings()> work) { return Call::Start(env, std::move(work)); }

void RunInBackground(std::function<void()> work) {
  std::thread([work = std::move(work)] {
    work();
    calls_running--;
  }).detach();
  calls_running++;
}

void AwaitBackgroundCalls() {
  while (calls_running > 0) std::this_thread::sleep_for(std::chrono::milliseconds(10));
}

}  // namespace prereg
