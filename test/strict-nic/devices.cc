// The devices that a profile shows, their events, and the faults that a test can switch on.
#include <dlfcn.h>
#include <fcntl.h>
#include <sys/epoll.h>
#include <sys/inotify.h>
#include <sys/mman.h>
#include <unistd.h>

#include <algorithm>
#include <csignal>
#include <cstdio>
#include <cstdlib>
#include <cstring>
#include <fstream>

#include "model.h"

namespace strict {
namespace {

constexpr std::array<std::string_view, 9> kFaultWords{"datagram-loss", "port-down", "new-lid", "fatal", "slow-control",
                                                      "no-rnr",        "corrupt",   "stall",   "block"};
std::atomic<unsigned> faults = 0;

std::string Setting(const char* name) {
  const char* value = std::getenv(name);
  return value == nullptr ? "" : value;
}

[[noreturn]] void Die(const std::string& message) {
  std::fprintf(stderr, "strict-nic: %s\n", message.c_str());
  std::abort();
}

unsigned ReadFaults() {
  unsigned found = 0;
  std::ifstream file(Setting("STRICT_NIC_FAULTS"));
  for (std::string word; file >> word;) {
    const auto known = std::find(kFaultWords.begin(), kFaultWords.end(), word);
    if (known == kFaultWords.end()) Die("there is no fault " + word);
    found |= 1U << (known - kFaultWords.begin());
  }
  return faults = found;
}

// The program's one descriptor then stands for soft-RoCE's events and for changes of the faults.
void WatchFaults(Context& context) {
  const std::string path = Setting("STRICT_NIC_FAULTS");
  if (path.empty()) return;
  context.inotify = inotify_init1(IN_CLOEXEC | IN_NONBLOCK);
  context.async_fd = epoll_create1(EPOLL_CLOEXEC);
  if (inotify_add_watch(context.inotify, path.c_str(), IN_CLOSE_WRITE) < 0) Die("cannot watch " + path);
  context.faults_seen = ReadFaults();
  fcntl(context.real->async_fd, F_SETFL, O_NONBLOCK);
  epoll_event readable{EPOLLIN};
  for (const int fd : {context.inotify, context.real->async_fd})
    epoll_ctl(context.async_fd, EPOLL_CTL_ADD, fd, &readable);
}

void QueueFaultEvents(Context& context) {
  std::array<char, 4096> notices;
  if (context.inotify < 0 || read(context.inotify, notices.data(), notices.size()) <= 0) return;
  const unsigned changed = ReadFaults() ^ context.faults_seen;
  context.faults_seen ^= changed;
  if (changed & (1U << kPortDown))
    context.events.push_back(Has(kPortDown) ? IBV_EVENT_PORT_ERR : IBV_EVENT_PORT_ACTIVE);
  if (changed & (1U << kNewLid)) context.events.push_back(IBV_EVENT_LID_CHANGE);
  if (changed & (1U << kFatal)) context.events.push_back(IBV_EVENT_DEVICE_FATAL);
}

template <typename Slots>
void FreeSlotsOfTheDead(Slots& slots, size_t used) {
  for (int alive = getpid(); auto& slot : std::span(slots).first(used)) {
    int owner = slot.owner;
    if (owner == 0 || owner == alive) continue;
    if (kill(owner, 0) != 0 && errno == ESRCH)
      slot.owner.compare_exchange_strong(owner, 0);
    else
      alive = owner;
  }
}

// libibverbs calls its own queries too, and with its own contexts.
bool IsOurs(const ibv_context* context) { return context->ops.poll_cq == kOperations.poll_cq; }

bool IsAboutPair(ibv_event_type type) {
  return (type >= IBV_EVENT_QP_FATAL && type <= IBV_EVENT_PATH_MIG_ERR) || type == IBV_EVENT_QP_LAST_WQE_REACHED;
}

}  // namespace

void* FindReal(const char* name) {
  static void* const library = dlopen("libibverbs.so.1", RTLD_NOW);
  void* found = library == nullptr ? nullptr : dlsym(library, name);
  if (found == nullptr) Die(std::string("libibverbs has no ") + name);
  return found;
}

const Profile& profile() {
  static const Profile& chosen = []() -> const Profile& {
    for (const Profile& each : kProfiles) {
      if (each.name == Setting("STRICT_NIC")) return each;
    }
    Die("there is no profile " + Setting("STRICT_NIC"));
  }();
  return chosen;
}

void Violation(int rule, const std::string& what) {
  const std::string line = "rule " + std::to_string(rule) + ": " + what;
  std::ofstream(Setting("STRICT_NIC_STATE") + "/violations", std::ios::app) << line << std::endl;
  Die(line);
}

bool Has(Fault fault) { return (faults & (1U << fault)) != 0; }

bool Control() {
  if (Has(kSlowControl)) usleep(1000);
  errno = Has(kFatal) ? EIO : 0;
  return errno == 0;
}

HostTable& table() {
  static HostTable* const mapped = [] {
    const int fd = open((Setting("STRICT_NIC_STATE") + "/table").c_str(), O_RDWR | O_CLOEXEC);
    if (fd < 0 || ftruncate(fd, sizeof(HostTable)) != 0) Die("there is no table; start the program with run.sh");
    void* start = mmap(nullptr, sizeof(HostTable), PROT_READ | PROT_WRITE, MAP_SHARED, fd, 0);
    if (start == MAP_FAILED) Die("cannot map the table");
    close(fd);
    return static_cast<HostTable*>(start);
  }();
  return *mapped;
}

bool IsAlone() {
  static const bool alone = Setting("GUEST_HOSTS") != "2";
  return alone;
}

}  // namespace strict

using namespace strict;

// The second guest lists them backwards.
ibv_device** ibv_get_device_list(int* count) {
  table();
  static ibv_device** const real = REAL(ibv_get_device_list)(nullptr);
  if (real == nullptr || real[0] == nullptr) Die("there is no soft-RoCE device to stand in front of");
  static std::vector<Device> devices = [] {
    std::vector<Device> made;
    for (const Port& port : profile().ports) {
      Device& device = made.emplace_back(Device{*real[0], real[0], static_cast<int>(made.size())});
      std::strcpy(device.name, port.name);
    }
    if (Setting("GUEST_INDEX") == "1") std::reverse(made.begin(), made.end());
    return made;
  }();
  auto** list = new ibv_device*[devices.size() + 1]();
  for (size_t i = 0; i < devices.size(); i++) list[i] = &devices[i];
  if (count != nullptr) *count = static_cast<int>(devices.size());
  return list;
}

void ibv_free_device_list(ibv_device** list) { delete[] list; }

ibv_context* ibv_open_device(ibv_device* device) {
  const Device& shown = *static_cast<Device*>(device);
  ibv_context* real = REAL(ibv_open_device)(shown.real);
  if (real == nullptr) return nullptr;
  auto* context = new Context{{device, kOperations, real->cmd_fd, real->async_fd, 8}, real, shown.index, getpid()};
  for (int index = 0; index < 2; index++) REAL(ibv_query_gid)(real, 1, index, &context->real_gids[index]);
  context->host = context->real_gids[1].raw[15];
  FreeSlotsOfTheDead(table().regions, table().regions_used);
  FreeSlotsOfTheDead(table().pairs, table().pairs_used);
  WatchFaults(*context);
  return context;
}

int ibv_close_device(ibv_context* shown) {
  Context* context = &ContextOf(shown);
  if (context->inotify >= 0) {
    close(context->inotify);
    close(context->async_fd);
  }
  const int result = REAL(ibv_close_device)(context->real);
  delete context;
  return result;
}

int ibv_query_device(ibv_context* context, ibv_device_attr* attributes) {
  if (!IsOurs(context)) return REAL(ibv_query_device)(context, attributes);
  if (const int error = REAL(ibv_query_device)(ContextOf(context).real, attributes)) return error;
  attributes->vendor_id = profile().vendor;
  attributes->vendor_part_id = profile().part;
  attributes->max_mr_size = 1ULL << 30;  // soft-RoCE's true limit
  attributes->max_qp_wr = kMaxQueueDepth;
  attributes->max_qp_rd_atom = attributes->max_qp_init_rd_atom = kMaxReads;
  if (!profile().shared_receives) attributes->max_srq = attributes->max_srq_wr = attributes->max_srq_sge = 0;
  if (!profile().atomics) attributes->atomic_cap = IBV_ATOMIC_NONE;
  return 0;
}

// The header's own inline function calls this one with the whole structure.
int ibv_query_port(ibv_context* shown, uint8_t number, _compat_ibv_port_attr* given) {
  if (!IsOurs(shown)) return REAL(ibv_query_port)(shown, number, given);
  const Context& context = ContextOf(shown);
  const Port& port = context.port();
  auto& attributes = *reinterpret_cast<ibv_port_attr*>(given);
  if (Has(kFatal)) return EIO;
  if (const int error = ___ibv_query_port(context.real, number, &attributes)) return error;
  if (port.down || Has(kPortDown)) attributes.state = IBV_PORT_DOWN;
  if (profile().mtu == 1024) attributes.active_mtu = std::min(attributes.active_mtu, IBV_MTU_1024);
  attributes.max_msg_sz = std::min(attributes.max_msg_sz, profile().max_message);
  attributes.active_speed = port.speed;
  attributes.active_width = port.width;
  attributes.gid_tbl_len = 16;
  if (!port.infiniband) return 0;
  attributes.link_layer = IBV_LINK_LAYER_INFINIBAND;
  attributes.lid = LidOf(context.host, context.index) + (Has(kNewLid) ? 1000 : 0);
  attributes.sm_lid = 1;
  attributes.pkey_tbl_len = 8;
  attributes.flags = profile().grh_required ? IBV_QPF_GRH_REQUIRED : 0;
  return 0;
}

int _ibv_query_gid_ex(ibv_context* context, uint32_t port, uint32_t index, ibv_gid_entry* entry, uint32_t flags,
                      size_t size) {
  if (!IsOurs(context)) return REAL(_ibv_query_gid_ex)(context, port, index, entry, flags, size);
  if (port != 1 || index >= static_cast<uint32_t>(GidCount(ContextOf(context)))) return ENODATA;
  *entry = GidAt(ContextOf(context), static_cast<int>(index));
  return 0;
}

int ibv_query_gid(ibv_context* context, uint8_t port, int index, ibv_gid* gid) {
  if (!IsOurs(context)) return REAL(ibv_query_gid)(context, port, index, gid);
  *gid = index < GidCount(ContextOf(context)) ? GidAt(ContextOf(context), index).gid : ibv_gid{};
  return 0;
}

int ibv_query_pkey(ibv_context* context, uint8_t port, int index, __be16* pkey) {
  if (!IsOurs(context)) return REAL(ibv_query_pkey)(context, port, index, pkey);
  if (!ContextOf(context).port().infiniband) return REAL(ibv_query_pkey)(ContextOf(context).real, port, index, pkey);
  *pkey = htobe16(index < std::ssize(kInfinibandPkeys) ? kInfinibandPkeys[index] : 0);
  return 0;
}

int ibv_get_async_event(ibv_context* shown, ibv_async_event* event) {
  Context& context = ContextOf(shown);
  QueueFaultEvents(context);
  if (!context.events.empty()) {
    *event = {.element = {.port_num = 1}, .event_type = context.events.front()};
    context.events.pop_front();
    return 0;
  }
  ibv_async_event real{};
  if (REAL(ibv_get_async_event)(context.real, &real) != 0) return -1;
  *event = real;
  if (IsAboutPair(real.event_type)) {
    auto* pair = static_cast<Pair*>(real.element.qp->qp_context);
    pair->unacknowledged++;
    event->element.qp = pair;
  } else if (real.event_type == IBV_EVENT_CQ_ERR) {
    Violation(2, "a completion queue has overflowed");
  } else if (real.event_type == IBV_EVENT_SRQ_ERR || real.event_type == IBV_EVENT_SRQ_LIMIT_REACHED) {
    event->element.srq = static_cast<SharedQueue*>(real.element.srq->srq_context);
  }
  REAL(ibv_ack_async_event)(&real);
  return 0;
}

void ibv_ack_async_event(ibv_async_event* event) {
  if (IsAboutPair(event->event_type)) static_cast<Pair*>(event->element.qp)->unacknowledged--;
}
