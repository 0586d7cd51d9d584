// The strict NIC: a library that is preloaded in front of libibverbs. The program gets objects of ours, each of which
// wraps one of soft-RoCE's, so every byte still goes through real verbs. contributing/guest.md lists the rules.
#pragma once

#include <infiniband/verbs.h>

#include <array>
#include <atomic>
#include <cerrno>
#include <cstdint>
#include <deque>
#include <mutex>
#include <string>
#include <unordered_map>
#include <vector>

#include "profiles.h"

// The header hides these functions behind macros.
#undef ibv_query_port
#undef ibv_reg_mr
#undef ibv_reg_mr_iova

#define REAL(name)                                                                        \
  ([] {                                                                                   \
    static const auto found = reinterpret_cast<decltype(&name)>(strict::FindReal(#name)); \
    return found;                                                                         \
  }())

namespace strict {

void* FindReal(const char* name);
const Profile& profile();
// Notes it for run.sh, and aborts.
[[noreturn]] void Violation(int rule, const std::string& what);

inline void Require(bool holds, int rule, const char* what) {
  if (!holds) Violation(rule, what);
}

template <typename T>
T* Refuse(int number) {
  errno = number;
  return nullptr;
}

// The words in the file that STRICT_NIC_FAULTS names. It is read again whenever it changes.
enum Fault { kDatagramLoss, kPortDown, kNewLid, kFatal, kSlowControl, kNoRnr, kCorrupt, kStall, kBlock };
bool Has(Fault fault);
// Called by each verb that would be a command to the firmware. False once the device has failed.
bool Control();

// What all the processes of a host share, so that numbers and keys can be reused at once, and so that a forked child's
// registrations count. It has no lock, since tests stop and kill processes. A slot's owner is 0 while it is free.
struct RegionSlot {
  std::atomic<int> owner, uses;
  int registrar;
  uint32_t real_lkey, real_rkey, access;
  uint64_t address, iova, length;
  const void* domain;
};
struct PairSlot {
  std::atomic<int> owner;
  uint32_t real_number;
  uint16_t pkey;
};
struct HostTable {
  std::atomic<size_t> regions_used, pairs_used;
  std::array<RegionSlot, 1 << 16> regions;
  std::array<PairSlot, 1 << 14> pairs;
};
HostTable& table();
// Two guests share no table, so they keep soft-RoCE's own numbers and rkeys.
bool IsAlone();

// The lowest free slot, or -1.
template <typename Slots>
int Claim(Slots& slots, std::atomic<size_t>& used, int owner) {
  for (size_t index = 0; index < slots.size(); index++) {
    int none = 0;
    if (slots[index].owner != 0 || !slots[index].owner.compare_exchange_strong(none, owner)) continue;
    for (size_t before = used; before <= index && !used.compare_exchange_weak(before, index + 1);) {
    }
    return static_cast<int>(index);
  }
  return -1;
}

struct Device : ibv_device {
  ibv_device* real;
  int index;  // among the profile's ports
};

struct Context : ibv_context {
  ibv_context* real;
  int index;
  int pid;
  int host;  // the last byte of the guest's address
  std::array<ibv_gid, 2> real_gids;
  int inotify = -1;
  unsigned faults_seen = 0;
  std::deque<ibv_event_type> events;

  const Port& port() const { return profile().ports[index]; }
};

// Memory that a NIC's queue would pin. It is registered for real, so that it counts against the memlock limit.
class Charge {
 public:
  Charge() = default;
  Charge(const Charge&) = delete;
  ~Charge();
  // False, with errno set, if the limit refuses it.
  bool Take(const Context& context, size_t bytes);

 private:
  ibv_pd* domain_ = nullptr;
  ibv_mr* region_ = nullptr;
};

constexpr uint32_t kScatterBytes = 64;
using Bounce = std::array<uint8_t, kScatterBytes>;

struct Domain : ibv_pd {
  ibv_pd* real;
  // What stands for the room in a completion. It is registered on first use.
  ibv_mr* bounce_region = nullptr;
  std::vector<Bounce*> bounces;
};

struct Channel : ibv_comp_channel {
  ibv_comp_channel* real;
};

// Where a route leads.
struct Destination {
  ibv_ah_attr real;
  int index = -1;  // of the port, or -1 if packets are dropped on the way
  bool grh;
};

struct Handle : ibv_ah {
  ibv_ah* real;
  Destination destination;
  int uses = 0;
};

struct Pair;

struct Completions : ibv_cq {
  ibv_cq* real;
  int load = 0;  // the requests that could complete here
  std::atomic<int> unacknowledged = 0;
  std::unordered_map<uint32_t, Pair*> pairs;  // by their real numbers
  Charge charge;
};

struct ReceiveQueue {
  uint32_t depth = 0, posted = 0;
  Completions* completions = nullptr;
};

struct SharedQueue : ibv_srq {
  ibv_srq* real;
  ReceiveQueue receives;
  Charge charge;
};

// A work request that has not completed.
struct Request {
  uint64_t serial, id;
  ibv_sge part;
  ibv_wr_opcode opcode;
  Domain* domain;
  ReceiveQueue* queue;  // of a receive
  RegionSlot* region;
  uint8_t* pointer;  // if this process can reach the bytes
  Bounce* bounce;
  Handle* handle;
  uint64_t memo;  // a source's checksum, or what a sink's poison has replaced
  bool poisoned;
};

struct Pair : ibv_qp {
  ibv_qp* real;
  ibv_qp_cap cap;
  bool signals_all, scatters;
  int slot;
  uint16_t pkey;
  std::deque<Request> sends;
  ReceiveQueue receives;
  uint64_t last_receive_address;
  std::atomic<int> unacknowledged = 0;
  Charge charge;
};

inline Context& ContextOf(ibv_context* context) { return *static_cast<Context*>(context); }

// It guards the queues. Registrations do without, since a forked child makes them.
extern std::mutex queues_mutex;

// addresses.cc
int GidCount(const Context& context);
ibv_gid_entry GidAt(const Context& context, int index);
uint16_t LidOf(int host, int index);
// Returns 0 or an errno.
int Resolve(const Context& context, const ibv_ah_attr& route, Destination& destination);
uint32_t ShownNumber(const Context& context, int slot, uint32_t real_number);
int PortOfNumber(uint32_t shown);
// That of no queue pair at all, if the packets would not get there.
uint32_t RealNumber(const Pair& from, const Destination& destination, uint32_t shown);

// memory.cc
// Checks the request's part against its region, holds that, and gives the part its real key.
ibv_sge HoldRegion(Request& request, unsigned access);
uint32_t RealRkey(uint32_t shown);

// transfers.cc
extern const ibv_context_ops kOperations;
void AddLoad(Completions& completions, int requests);
// For a queue that is destroyed.
void ForgetSends(Pair& pair);
void ForgetReceives(const ReceiveQueue& queue);

}  // namespace strict
