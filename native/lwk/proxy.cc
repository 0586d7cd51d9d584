#include "lwk/proxy.h"

#include <prereg_uapi.h>
#include <sys/ioctl.h>
#include <sys/wait.h>

#include <csignal>

#include "common/values.h"
#include "lwk/partition.h"
#include "lwk/proxy_main.h"
#include "lwk/system_calls.h"

namespace prereg {

Napi::Function Proxy::Define(Napi::Env env) {
  return DefineClass(env, "Proxy", {InstanceMethod<&Proxy::Kill>("kill"), InstanceMethod<&Proxy::Close>("close")});
}

// Takes (partition, threads, context or undefined). It forks without exec, so that the child shares our protection
// domain: soft-RoCE cannot import one.
Proxy::Proxy(const Napi::CallbackInfo& info) : ObjectWrap(info) {
  if (!info[2].IsUndefined()) domain_ = ToWrapper<Context>(info[2]).domain();
  partition_ = Duplicate(info.Env(), ToWrapper<Partition>(info[0]).fd());
  const ProxyStart start{getpid(), partition_.get(), ToUnsigned<uint8_t>(info[1]), domain_ ? domain_->pd : nullptr};

  // Node's handlers must never run in the child.
  sigset_t all;
  sigset_t before;
  sigfillset(&all);
  pthread_sigmask(SIG_SETMASK, &all, &before);
  const pid_t pid = fork();
  if (pid == 0) RunProxy(start);
  const int failure = errno;
  pthread_sigmask(SIG_SETMASK, &before, nullptr);
  if (pid < 0) ThrowErrno(info.Env(), "fork", failure);

  pid_ = pid;
  exit_ = Descriptor(static_cast<int>(syscall(SYS_pidfd_open, pid, 0)));
  if (!exit_) {
    const int number = errno;
    Reap();
    ThrowErrno(info.Env(), "pidfd_open", number);
  }
  Napi::Object self = info.This().As<Napi::Object>();
  self.Set("pid", pid);
  self.Set("exitFd", exit_.get());
}

void Proxy::Kill(const Napi::CallbackInfo&) { End(); }

void Proxy::Close(const Napi::CallbackInfo&) { Reap(); }

// A program that has changed its user may no longer signal the proxy. Its idle thread then hears of the shut-down.
void Proxy::End() {
  if (pid_ > 0 && kill(pid_, SIGKILL) != 0) ioctl(partition_.get(), PREREG_SHUT_DOWN);
}

void Proxy::Reap() {
  End();
  if (pid_ > 0) TEMP_FAILURE_RETRY(waitpid(pid_, nullptr, 0));
  pid_ = 0;
  exit_ = Descriptor();
  partition_ = Descriptor();
  domain_.reset();
}

}  // namespace prereg
