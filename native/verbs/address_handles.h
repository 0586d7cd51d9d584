#pragma once

#include <infiniband/verbs.h>

#include <array>
#include <cstdint>
#include <functional>
#include <future>
#include <list>
#include <map>
#include <memory>
#include <mutex>
#include <tuple>
#include <vector>

namespace prereg {

// One address handle for each port that datagrams go to. On RoCE, making one waits a second for a host that does not
// answer, so that is left to a thread: a dead host must not delay the probes that are to find it dead.
class AddressHandles {
 public:
  // Returns 0 or an errno.
  using Use = std::function<int(ibv_ah*)>;

  explicit AddressHandles(ibv_pd* pd) : pd_(pd) {}

  // Calls `use` now if the handle is there, and returns its result. If not, another thread calls it if it can make the
  // handle, and the result is the errno of the last attempt, or 0. Routes may differ in their destination alone.
  int With(const ibv_ah_attr& route, Use use);
  // When it returns, no earlier `use` is still to come.
  void AwaitCreations();

 private:
  using Destination = std::tuple<uint16_t, bool, std::array<uint8_t, sizeof(ibv_gid)>>;
  struct Entry {
    std::unique_ptr<ibv_ah, int (*)(ibv_ah*)> handle{nullptr, ibv_destroy_ah};
    int error = 0;
    std::vector<Use> waiting;  // not empty while ibv_create_ah runs
  };

  void Create(Entry& entry, ibv_ah_attr route);

  ibv_pd* pd_;
  std::mutex mutex_;
  std::map<Destination, Entry> entries_;
  std::list<std::future<void>> creations_;
};

}  // namespace prereg
