#include "lwk/proxy_main.h"

#include <fcntl.h>
#include <prereg_uapi.h>
#include <sys/ioctl.h>
#include <sys/prctl.h>
#include <unistd.h>

#include <algorithm>
#include <cerrno>
#include <csignal>
#include <thread>

#include "lwk/offloaded_calls.h"
#include "lwk/system_calls.h"

namespace prereg {
namespace {

void ResetSignals() {
  for (int number = 1; number < NSIG; number++) (void)signal(number, SIG_DFL);
  // A terminal sends the first three to the program's whole group, and the program may choose to live on.
  for (const int number : {SIGINT, SIGQUIT, SIGHUP, SIGPIPE, SIGXFSZ}) (void)signal(number, SIG_IGN);
  sigset_t none;
  sigemptyset(&none);
  pthread_sigmask(SIG_SETMASK, &none, nullptr);
}

void CloseRange(long first, long last) {
  if (first > last || syscall(SYS_close_range, first, last, 0) == 0) return;
  for (long fd = first; fd <= std::min(last, sysconf(_SC_OPEN_MAX)); fd++) close(static_cast<int>(fd));
}

// Our copy of a pipe or a socket would hide its closing from the other end.
void CloseAllBut(int one, int other) {
  CloseRange(0, std::min(one, other) - 1);
  CloseRange(std::min(one, other) + 1, std::max(one, other) - 1);
  CloseRange(std::max(one, other) + 1, INT32_MAX);
}

// A file that got one of descriptors 0 to 2 would also get a library's warnings, and writes to /dev/stdout.
void OccupyStandardStreams() {
  for (;;) {
    const int null = open("/dev/null", O_RDWR);
    if (null > STDERR_FILENO) close(null);
    if (null < 0 || null >= STDERR_FILENO) return;
  }
}

[[noreturn]] void Serve(int delegator, ibv_pd* pd) {
  for (prereg_message message{};;) {
    if (TEMP_FAILURE_RETRY(ioctl(delegator, PREREG_AWAIT, &message)) != 0) _exit(errno == ESHUTDOWN ? 0 : 1);
    RunOffloadedCall(delegator, pd, message);
    if (ioctl(delegator, PREREG_ANSWER, &message) != 0) _exit(1);
  }
}

}  // namespace

void RunProxy(const ProxyStart& start) noexcept {
  // This follows the thread that forked, so it also covers the end of a worker.
  prctl(PR_SET_PDEATHSIG, SIGKILL);
  if (getppid() != start.program) _exit(1);
  prctl(PR_SET_NAME, "prereg-proxy");
  ResetSignals();

  const int delegator = ioctl(start.partition_fd, PREREG_BECOME_PROXY);
  if (delegator < 0) _exit(1);
  CloseAllBut(delegator, start.pd != nullptr ? start.pd->context->cmd_fd : delegator);
  OccupyStandardStreams();
  try {
    for (unsigned i = 1; i < start.threads; i++) std::thread(Serve, delegator, start.pd).detach();
  } catch (...) {
    _exit(1);
  }
  Serve(delegator, start.pd);
}

}  // namespace prereg
