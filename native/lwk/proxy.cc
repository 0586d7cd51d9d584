#include "lwk/proxy.h"

#include <sys/syscall.h>
#include <sys/wait.h>

#include <csignal>

#include "common/values.h"
#include "lwk/partition.h"
#include "lwk/proxy_main.h"

namespace prereg {

Napi::Function Proxy::Define(Napi::Env env) {
  return DefineClass(env, "Proxy", {InstanceMethod<&Proxy::Kill>("kill"), InstanceMethod<&Proxy::Close>("close")});
}

// Takes (partition, threads, context or undefined). It forks without exec, so that the child shares our protection
// domain: soft-RoCE cannot import one.
Proxy::Proxy(const Napi::CallbackInfo& info) : ObjectWrap(info) {
  if (!info[2].IsUndefined()) domain_ = ToWrapper<Context>(info[2]).domain();
  const ProxyStart start{getpid(), ToWrapper<Partition>(info[0]).fd(), ToUnsigned<uint8_t>(info[1]),
                         domain_ ? domain_->pd : nullptr};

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

void Proxy::Kill(const Napi::CallbackInfo&) {
  if (pid_ > 0) kill(pid_, SIGKILL);
}

void Proxy::Close(const Napi::CallbackInfo&) { Reap(); }

void Proxy::Reap() {
  if (pid_ > 0) {
    kill(pid_, SIGKILL);
    TEMP_FAILURE_RETRY(waitpid(pid_, nullptr, 0));
  }
  pid_ = 0;
  exit_ = Descriptor();
  domain_.reset();
}

}  // namespace prereg
