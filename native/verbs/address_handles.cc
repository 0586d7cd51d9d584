#include "verbs/address_handles.h"

#include <bit>
#include <cerrno>
#include <chrono>
#include <exception>
#include <utility>

namespace prereg {
namespace {

// For one port. Beyond this, datagrams are dropped, and their senders try again.
constexpr size_t kMostWaiting = 256;

bool HasEnded(const std::future<void>& search) {
  return search.wait_for(std::chrono::seconds(0)) == std::future_status::ready;
}

}  // namespace

int AddressHandles::With(const ibv_ah_attr& route, Use use) {
  const auto gid = std::bit_cast<std::array<uint8_t, sizeof(ibv_gid)>>(route.grh.dgid.raw);
  std::unique_lock lock(mutex_);
  searches_.remove_if(HasEnded);
  Entry& entry = entries_[{route.dlid, route.is_global != 0, gid}];
  if (ibv_ah* handle = entry.handle.get()) {
    lock.unlock();
    return use(handle);
  }

  if (entry.waiting.size() == kMostWaiting) return ENOBUFS;
  entry.waiting.push_back(std::move(use));
  if (entry.waiting.size() > 1) return entry.error;
  // Its place is made first: a future that could not be stored would wait here for a thread that needs the lock.
  std::future<void>& search = searches_.emplace_back();
  try {
    search = std::async(std::launch::async, [this, &entry, route] { Search(entry, route); });
  } catch (const std::exception&) {
    searches_.pop_back();
    entry.waiting.clear();
    return EAGAIN;
  }
  return entry.error;
}

void AddressHandles::Search(Entry& entry, ibv_ah_attr route) {
  ibv_ah* handle = ibv_create_ah(pd_, &route);
  const int error = errno != 0 ? errno : EINVAL;

  std::unique_lock lock(mutex_);
  entry.handle.reset(handle);
  entry.error = handle == nullptr ? error : 0;
  const std::vector<Use> waiting = std::exchange(entry.waiting, {});
  lock.unlock();
  if (handle == nullptr) return;
  for (const Use& use : waiting) use(handle);
}

void AddressHandles::AwaitSearches() {
  std::unique_lock lock(mutex_);
  const std::list<std::future<void>> running = std::exchange(searches_, {});
  lock.unlock();
  for (const std::future<void>& search : running) search.wait();
}

}  // namespace prereg
