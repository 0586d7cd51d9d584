#pragma once

#include <infiniband/verbs.h>
#include <sys/types.h>

namespace prereg {

struct ProxyStart {
  pid_t program;
  int partition_fd;
  unsigned threads;
  ibv_pd* pd;  // null without a device
};

// The whole life of the forked child. It runs no JavaScript, and touches nothing of Node's.
[[noreturn]] void RunProxy(const ProxyStart& start) noexcept;

}  // namespace prereg
