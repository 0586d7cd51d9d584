// The LIDs, GIDs and queue pair numbers that the model shows, and what they mean on soft-RoCE's one network.
#include <algorithm>
#include <cstring>

#include "model.h"

namespace strict {
namespace {

using Subnet = std::array<uint8_t, 3>;
// A port of the main fabric has three VLANs, of which the first has only an address that it gave itself.
constexpr Subnet kSelfAssigned{169, 254, 0}, kMain{192, 0, 2}, kOtherVlan{198, 51, 100}, kManagementSubnet{203, 0, 113};
// The second port of a fabric adds this to its host's number.
constexpr int kSecondPort = 100;
constexpr int kLidsPerHost = 8;
constexpr int kPortShift = 21;
constexpr uint32_t kNumberMask = (1U << kPortShift) - 1;
constexpr uint32_t kFirstNumber = 0x100;
constexpr uint32_t kNobody = 0xfffff0;

std::vector<Subnet> SubnetsOf(const Port& port) {
  if (port.fabric == kManagement) return {kManagementSubnet};
  return {kSelfAssigned, kMain, kOtherVlan};
}

int LastByteOf(int host, int index) {
  const auto earlier = profile().ports.first(index);
  const auto is_sibling = [&](const Port& port) { return !port.down && port.fabric == profile().ports[index].fabric; };
  return host + (std::any_of(earlier.begin(), earlier.end(), is_sibling) ? kSecondPort : 0);
}

ibv_gid Ipv4(const Subnet& subnet, int last) {
  return {
      .raw = {0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0xff, 0xff, subnet[0], subnet[1], subnet[2], static_cast<uint8_t>(last)}};
}

ibv_gid InfinibandGid(int host, int index) {
  return {.raw = {0xfe, 0x80, 0, 0, 0, 0, 0, 0, 0, 2, 0xc9, 3, 0, static_cast<uint8_t>(host), 0,
                  static_cast<uint8_t>(index)}};
}

bool Equal(const ibv_gid& one, const ibv_gid& other) { return std::memcmp(&one, &other, sizeof one) == 0; }

void RouteToHost(Destination& destination, int host) {
  destination.real.grh.dgid = Ipv4(kMain, host);
  destination.real.grh.sgid_index = 1;
}

// InfiniBand resolves nothing: a packet to a wrong LID is lost.
int ResolveLid(const Context& context, const ibv_ah_attr& route, Destination& destination) {
  Require(route.is_global || !profile().grh_required, 10, "a route has no GRH, on a port that requires one");
  const int host = route.dlid / kLidsPerHost, index = route.dlid % kLidsPerHost;
  const bool exists =
      (host == context.host || (!IsAlone() && host == 3 - context.host)) && index < std::ssize(profile().ports);
  RouteToHost(destination, exists ? host : context.host);
  if (!exists || (route.is_global && !Equal(route.grh.dgid, InfinibandGid(host, index)))) return 0;
  const Port& port = profile().ports[index];
  if (port.infiniband && !port.down && port.fabric == context.port().fabric) destination.index = index;
  return 0;
}

int ResolveGid(const Context& context, const ibv_ah_attr& route, Destination& destination) {
  if (!route.is_global) return EINVAL;
  const ibv_gid from = GidAt(context, route.grh.sgid_index).gid, to = route.grh.dgid;
  const int host = to.raw[15] % kSecondPort;
  for (int index = 0; index < std::ssize(profile().ports); index++) {
    const Port& port = profile().ports[index];
    if (port.infiniband || port.down) continue;
    for (const Subnet& subnet : SubnetsOf(port)) {
      if (!Equal(to, Ipv4(subnet, LastByteOf(host, index)))) continue;
      if (!Equal(from, Ipv4(subnet, from.raw[15])) || (subnet == kSelfAssigned && host != context.host))
        return ETIMEDOUT;
      RouteToHost(destination, host);
      destination.index = index;
      return 0;
    }
  }
  // A link-local address, or a stranger's: soft-RoCE has the answer.
  destination.real.grh.dgid = to;
  destination.real.grh.sgid_index = from.raw[0] == 0xfe ? 0 : 1;
  destination.index = context.index;
  return 0;
}

bool ShareAPartition(uint16_t one, uint16_t other) {
  return ((one ^ other) & 0x7fff) == 0 && ((one | other) & 0x8000) != 0;
}

}  // namespace

int GidCount(const Context& context) {
  return context.port().infiniband ? 1 : 2 + 2 * static_cast<int>(SubnetsOf(context.port()).size());
}

// On Ethernet each address is there twice, for RoCE v1 and v2.
ibv_gid_entry GidAt(const Context& context, int index) {
  const auto number = static_cast<uint32_t>(index);
  if (context.port().infiniband) return {InfinibandGid(context.host, context.index), number, 1, IBV_GID_TYPE_IB};
  const ibv_gid gid = index < 2
                          ? context.real_gids[0]
                          : Ipv4(SubnetsOf(context.port())[index / 2 - 1], LastByteOf(context.host, context.index));
  return {gid, number, 1, index % 2 == 0 ? IBV_GID_TYPE_ROCE_V1 : IBV_GID_TYPE_ROCE_V2};
}

uint16_t LidOf(int host, int index) { return host * kLidsPerHost + index; }

int Resolve(const Context& context, const ibv_ah_attr& route, Destination& destination) {
  if (route.port_num != 1 || (route.is_global && route.grh.sgid_index >= GidCount(context))) return EINVAL;
  destination = {{.grh = {.hop_limit = 64, .traffic_class = route.grh.traffic_class}, .is_global = 1, .port_num = 1},
                 -1,
                 route.is_global != 0};
  return (context.port().infiniband ? ResolveLid : ResolveGid)(context, route, destination);
}

uint32_t ShownNumber(const Context& context, int slot, uint32_t real_number) {
  return (context.index + 1U) << kPortShift | (IsAlone() ? kFirstNumber + slot : real_number);
}

int PortOfNumber(uint32_t shown) { return static_cast<int>(shown >> kPortShift) - 1; }

uint32_t RealNumber(const Pair& from, const Destination& destination, uint32_t shown) {
  if (destination.index < 0 || PortOfNumber(shown) != destination.index) return kNobody;
  if (!IsAlone()) return shown & kNumberMask;
  const uint32_t index = (shown & kNumberMask) - kFirstNumber;
  if (index >= table().pairs.size()) return kNobody;
  const PairSlot& slot = table().pairs[index];
  return slot.owner != 0 && ShareAPartition(slot.pkey, from.pkey) ? slot.real_number : kNobody;
}

}  // namespace strict

using namespace strict;

ibv_ah* ibv_create_ah(ibv_pd* domain, ibv_ah_attr* route) {
  Destination destination;
  if (const int error = Resolve(ContextOf(domain->context), *route, destination)) return Refuse<ibv_ah>(error);
  ibv_ah* real = REAL(ibv_create_ah)(static_cast<Domain*>(domain)->real, &destination.real);
  return real == nullptr ? nullptr : new Handle{{domain->context, domain}, real, destination};
}

int ibv_destroy_ah(ibv_ah* shown) {
  auto* handle = static_cast<Handle*>(shown);
  const std::lock_guard lock(queues_mutex);
  Require(handle->uses == 0, 12, "an address handle is destroyed before its send has completed");
  const int result = REAL(ibv_destroy_ah)(handle->real);
  delete handle;
  return result;
}
