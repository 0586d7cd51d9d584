#include "verbs/address_handles.h"

#include <algorithm>
#include <cerrno>
#include <chrono>
#include <exception>
#include <utility>

namespace prereg {
namespace {

// Datagrams that wait for one port's address handle. Any more are dropped, and their senders try again.
constexpr size_t kMaxWaiting = 256;

bool HasEnded(const std::future<void>& creation) {
  return creation.wait_for(std::chrono::seconds(0)) == std::future_status::ready;
}

int LastError() { return errno != 0 ? errno : EINVAL; }

}  // namespace

int AddressHandles::With(const ibv_ah_attr& route, Use use) {
  std::array<uint8_t, sizeof(ibv_gid)> gid{};
  std::copy_n(route.grh.dgid.raw, gid.size(), gid.begin());
  std::unique_lock lock(mutex_);
  creations_.remove_if(HasEnded);
  Entry& entry = entries_[{route.dlid, route.is_global != 0, gid}];
  if (!entry.handle && route.dlid != 0) {  // InfiniBand, where nothing has to be resolved
    ibv_ah_attr copy = route;
    entry.handle.reset(ibv_create_ah(pd_, &copy));
    if (!entry.handle) return LastError();
  }
  if (ibv_ah* handle = entry.handle.get()) {
    lock.unlock();
    return use(handle);
  }

  if (entry.waiting.size() == kMaxWaiting) return ENOBUFS;
  entry.waiting.push_back(std::move(use));
  if (entry.waiting.size() > 1) return entry.error;
  // The future's slot is made first: one that could not be stored would wait here for a thread that needs the lock.
  std::future<void>& creation = creations_.emplace_back();
  try {
    creation = std::async(std::launch::async, [this, &entry, route] { Create(entry, route); });
  } catch (const std::exception&) {
    creations_.pop_back();
    entry.waiting.clear();
    return EAGAIN;
  }
  return entry.error;
}

void AddressHandles::Create(Entry& entry, ibv_ah_attr route) {
  ibv_ah* handle = ibv_create_ah(pd_, &route);
  const int error = LastError();

  std::unique_lock lock(mutex_);
  entry.handle.reset(handle);
  entry.error = handle == nullptr ? error : 0;
  const std::vector<Use> waiting = std::exchange(entry.waiting, {});
  lock.unlock();
  if (handle == nullptr) return;
  for (const Use& use : waiting) use(handle);
}

void AddressHandles::AwaitCreations() {
  std::unique_lock lock(mutex_);
  const std::list<std::future<void>> running = std::exchange(creations_, {});
  lock.unlock();
  for (const std::future<void>& creation : running) creation.wait();
}

}  // namespace prereg
