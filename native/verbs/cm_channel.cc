#include "verbs/cm_channel.h"

#include <dlfcn.h>
#include <endian.h>
#include <fcntl.h>
#include <netdb.h>

#include <cstring>
#include <mutex>
#include <string>

#include "common/errors.h"
#include "common/values.h"

namespace prereg {
namespace {

[[noreturn]] void ThrowLoadFailure(Napi::Env env) {
  Napi::Error error = Napi::Error::New(env, dlerror());
  error.Set("verb", "dlopen");
  throw error;
}

// The library stays loaded, since it keeps devices open for the whole process.
rdmacm::Library LoadRdmacm(Napi::Env env) {
  void* handle = dlopen("librdmacm.so.1", RTLD_NOW);
  if (handle == nullptr) ThrowLoadFailure(env);
  const auto bind = [&]<typename Function>(const char* name, Function& function) {
    function = reinterpret_cast<Function>(dlsym(handle, name));
    if (function == nullptr) ThrowLoadFailure(env);
  };
  rdmacm::Library library{};
  bind("rdma_create_event_channel", library.create_event_channel);
  bind("rdma_destroy_event_channel", library.destroy_event_channel);
  bind("rdma_create_id", library.create_id);
  bind("rdma_destroy_id", library.destroy_id);
  bind("rdma_set_option", library.set_option);
  bind("rdma_bind_addr", library.bind_addr);
  bind("rdma_listen", library.listen);
  bind("rdma_get_src_port", library.get_src_port);
  bind("rdma_resolve_addr", library.resolve_addr);
  bind("rdma_resolve_route", library.resolve_route);
  bind("rdma_init_qp_attr", library.init_qp_attr);
  bind("rdma_connect", library.connect);
  bind("rdma_accept", library.accept);
  bind("rdma_reject", library.reject);
  bind("rdma_establish", library.establish);
  bind("rdma_get_cm_event", library.get_cm_event);
  bind("rdma_ack_cm_event", library.ack_cm_event);
  return library;
}

// Takes an IP address, which may have a zone, and a port. It looks up no name, so it never blocks.
sockaddr_storage ToSocketAddress(const Napi::Value& host, const Napi::Value& port) {
  const std::string text = host.As<Napi::String>();
  addrinfo hints{};
  hints.ai_flags = AI_NUMERICHOST | AI_NUMERICSERV;
  addrinfo* found = nullptr;
  if (getaddrinfo(text.c_str(), std::to_string(ToUnsigned<uint16_t>(port)).c_str(), &hints, &found) != 0) {
    ThrowErrno(host.Env(), "getaddrinfo", EADDRNOTAVAIL);
  }
  sockaddr_storage address{};
  std::memcpy(&address, found->ai_addr, found->ai_addrlen);
  freeaddrinfo(found);
  return address;
}

// The library copies private data into a fixed buffer unchecked. This much fits every message that carries any.
std::span<std::byte> ToPrivateData(const Napi::Value& view) {
  constexpr size_t kMaxBytes = 56;
  const std::span<std::byte> bytes = ToSpan(view);
  if (bytes.size() > kMaxBytes) throw Napi::RangeError::New(view.Env(), "the private data is too long");
  return bytes;
}

rdmacm::Parameters ToParameters(const Napi::Value& value) {
  const auto offer = value.As<Napi::Object>();
  rdmacm::Parameters parameters{};
  parameters.queue_pair = ToUnsigned<uint32_t>(offer.Get("qpn"));
  parameters.reads_in = ToUnsigned<uint8_t>(offer.Get("readsIn"));
  parameters.reads_out = ToUnsigned<uint8_t>(offer.Get("readsOut"));
  parameters.retries = ToUnsigned<uint8_t>(offer.Get("retries"));
  parameters.rnr_retries = ToUnsigned<uint8_t>(offer.Get("rnrRetries"));
  const std::span<std::byte> data = ToPrivateData(offer.Get("privateData"));
  parameters.private_data = data.data();
  parameters.private_bytes = static_cast<uint8_t>(data.size());
  return parameters;
}

// The reverse of ToRoute.
Napi::Object FromRoute(Napi::Env env, const ibv_ah_attr& attributes) {
  Napi::Object route = Napi::Object::New(env);
  route.Set("port", attributes.port_num);
  route.Set("lid", attributes.dlid);
  route.Set("serviceLevel", attributes.sl);
  if (attributes.is_global == 0) return route;
  Napi::Object grh = Napi::Object::New(env);
  grh.Set("gid", Napi::Buffer<uint8_t>::Copy(env, attributes.grh.dgid.raw, sizeof attributes.grh.dgid.raw));
  grh.Set("gidIndex", attributes.grh.sgid_index);
  grh.Set("hopLimit", attributes.grh.hop_limit);
  grh.Set("trafficClass", attributes.grh.traffic_class);
  route.Set("grh", grh);
  return route;
}

}  // namespace

Napi::Function CmChannel::Define(Napi::Env env) {
  return DefineClass(env, "CmChannel",
                     {
                         InstanceMethod<&CmChannel::CreateId>("createId"),
                         InstanceMethod<&CmChannel::DestroyId>("destroyId"),
                         InstanceMethod<&CmChannel::Bind>("bind"),
                         InstanceMethod<&CmChannel::Listen>("listen"),
                         InstanceMethod<&CmChannel::ResolveAddress>("resolveAddress"),
                         InstanceMethod<&CmChannel::ResolveRoute>("resolveRoute"),
                         InstanceMethod<&CmChannel::QueryPort>("queryPort"),
                         InstanceMethod<&CmChannel::QueryPath>("queryPath"),
                         InstanceMethod<&CmChannel::Connect>("connect"),
                         InstanceMethod<&CmChannel::Accept>("accept"),
                         InstanceMethod<&CmChannel::Reject>("reject"),
                         InstanceMethod<&CmChannel::Establish>("establish"),
                         InstanceMethod<&CmChannel::TakeEvent>("takeEvent"),
                         InstanceMethod<&CmChannel::Close>("close"),
                     });
}

CmChannel::CmChannel(const Napi::CallbackInfo& info) : ObjectWrap(info) {
  const Napi::Env env = info.Env();
  // The library sets itself up in the first call, and lets another thread in before it has finished.
  static std::mutex mutex;
  const std::scoped_lock lock(mutex);
  static const rdmacm::Library library = LoadRdmacm(env);
  library_ = &library;
  channel_.reset(Check(env, "rdma_create_event_channel", library.create_event_channel()),
                 library.destroy_event_channel);
  Check(env, "fcntl", fcntl(channel_->fd, F_SETFL, fcntl(channel_->fd, F_GETFL) | O_NONBLOCK));
  info.This().As<Napi::Object>().Set("fd", channel_->fd);
}

rdmacm::Id* CmChannel::Find(const Napi::Value& number) const {
  const auto found = ids_.find(ToUnsigned(number));
  if (found == ids_.end()) throw Napi::Error::New(Env(), "the resource is closed");
  return found->second.get();
}

Napi::Value CmChannel::Adopt(rdmacm::Id* id) {
  ids_[++last_number_].reset(id, library_->destroy_id);
  id->context = reinterpret_cast<void*>(last_number_);
  return FromPointer(Env(), id->context);
}

Napi::Value CmChannel::CreateId(const Napi::CallbackInfo& info) {
  rdmacm::Id* id = nullptr;
  Check(info.Env(), "rdma_create_id",
        library_->create_id(RequireOpen(info.Env(), channel_).get(), &id, nullptr, rdmacm::kReliablePortSpace));
  return Adopt(id);
}

// The kernel tells the peer: it disconnects a connection, and rejects one that is not yet established.
void CmChannel::DestroyId(const Napi::CallbackInfo& info) { ids_.erase(ToUnsigned(info[0])); }

// Takes (id, address, port), and returns the port.
Napi::Value CmChannel::Bind(const Napi::CallbackInfo& info) {
  const Napi::Env env = info.Env();
  rdmacm::Id* id = Find(info[0]);
  sockaddr_storage address = ToSocketAddress(info[1], info[2]);
  // So that :: takes IPv4 too, whatever the sysctl bindv6only says.
  int one_family = address.ss_family == AF_INET ? 1 : 0;
  Check(env, "rdma_set_option",
        library_->set_option(id, rdmacm::kIdLevel, rdmacm::kOneFamilyOnly, &one_family, sizeof one_family));
  Check(env, "rdma_bind_addr", library_->bind_addr(id, reinterpret_cast<sockaddr*>(&address)));
  return Napi::Number::New(env, be16toh(library_->get_src_port(id)));
}

void CmChannel::Listen(const Napi::CallbackInfo& info) {
  Check(info.Env(), "rdma_listen", library_->listen(Find(info[0]), ToUnsigned<int>(info[1])));
}

// Takes (id, address, port, timeoutMs).
void CmChannel::ResolveAddress(const Napi::CallbackInfo& info) {
  sockaddr_storage address = ToSocketAddress(info[1], info[2]);
  Check(
      info.Env(), "rdma_resolve_addr",
      library_->resolve_addr(Find(info[0]), nullptr, reinterpret_cast<sockaddr*>(&address), ToUnsigned<int>(info[3])));
}

// Takes (id, trafficClass, timeoutMs). A class of 0 leaves the host's default in place.
void CmChannel::ResolveRoute(const Napi::CallbackInfo& info) {
  const Napi::Env env = info.Env();
  rdmacm::Id* id = Find(info[0]);
  // The library would follow the null pointer.
  if (id->verbs == nullptr) ThrowErrno(env, "rdma_resolve_route", ENODEV);
  if (auto type = ToUnsigned<uint8_t>(info[1]); type != 0) {
    Check(env, "rdma_set_option", library_->set_option(id, rdmacm::kIdLevel, rdmacm::kTypeOfService, &type, 1));
  }
  Check(env, "rdma_resolve_route", library_->resolve_route(id, ToUnsigned<int>(info[2])));
}

// Returns nothing for an identifier that is bound to no device, as one that listens on every address is.
Napi::Value CmChannel::QueryPort(const Napi::CallbackInfo& info) {
  const rdmacm::Id* id = Find(info[0]);
  if (id->verbs == nullptr) return info.Env().Undefined();
  Napi::Object result = Napi::Object::New(info.Env());
  result.Set("name", ibv_get_device_name(id->verbs->device));
  result.Set("port", id->port);
  return result;
}

// What the peer's request or reply has settled.
Napi::Value CmChannel::QueryPath(const Napi::CallbackInfo& info) {
  const Napi::Env env = info.Env();
  rdmacm::Id* id = Find(info[0]);
  const auto attributes_for = [&](ibv_qp_state state) {
    ibv_qp_attr attributes{};
    attributes.qp_state = state;
    int mask = 0;
    Check(env, "rdma_init_qp_attr", library_->init_qp_attr(id, &attributes, &mask));
    return attributes;
  };
  const ibv_qp_attr receiving = attributes_for(IBV_QPS_RTR);
  const ibv_qp_attr sending = attributes_for(IBV_QPS_RTS);
  constexpr uint32_t kPsnMask = 0xffffff;
  Napi::Object path = Napi::Object::New(env);
  path.Set("pkeyIndex", attributes_for(IBV_QPS_INIT).pkey_index);
  path.Set("route", FromRoute(env, receiving.ah_attr));
  path.Set("mtu", 128 << receiving.path_mtu);
  path.Set("peerQpn", receiving.dest_qp_num);
  path.Set("peerPsn", receiving.rq_psn & kPsnMask);
  path.Set("readsIn", receiving.max_dest_rd_atomic);
  path.Set("psn", sending.sq_psn & kPsnMask);
  path.Set("readsOut", sending.max_rd_atomic);
  return path;
}

void CmChannel::Connect(const Napi::CallbackInfo& info) {
  rdmacm::Parameters parameters = ToParameters(info[1]);
  rdmacm::Id* id = Find(info[0]);
  if (id->verbs == nullptr) ThrowErrno(info.Env(), "rdma_connect", ENODEV);
  Check(info.Env(), "rdma_connect", library_->connect(id, &parameters));
}

void CmChannel::Accept(const Napi::CallbackInfo& info) {
  rdmacm::Parameters parameters = ToParameters(info[1]);
  rdmacm::Id* id = Find(info[0]);
  if (id->verbs == nullptr) ThrowErrno(info.Env(), "rdma_accept", ENODEV);
  Check(info.Env(), "rdma_accept", library_->accept(id, &parameters));
}

void CmChannel::Reject(const Napi::CallbackInfo& info) {
  const std::span<std::byte> data = ToPrivateData(info[1]);
  Check(info.Env(), "rdma_reject", library_->reject(Find(info[0]), data.data(), static_cast<uint8_t>(data.size())));
}

void CmChannel::Establish(const Napi::CallbackInfo& info) {
  Check(info.Env(), "rdma_establish", library_->establish(Find(info[0])));
}

// A request brings a new identifier. The event is acknowledged here, or destroying its identifier would block.
Napi::Value CmChannel::TakeEvent(const Napi::CallbackInfo& info) {
  const Napi::Env env = info.Env();
  rdmacm::Event* taken = nullptr;
  if (library_->get_cm_event(RequireOpen(env, channel_).get(), &taken) != 0) return env.Undefined();
  const std::unique_ptr<rdmacm::Event, int (*)(rdmacm::Event*)> event(taken, library_->ack_cm_event);
  const bool is_request = event->type == rdmacm::kConnectRequest;
  const Napi::Value id = is_request ? Adopt(event->id) : FromPointer(env, event->id->context);
  const bool has_data = is_request || event->type == rdmacm::kConnectResponse || event->type == rdmacm::kRejected;
  const size_t bytes = has_data ? event->parameters.private_bytes : 0;
  const auto* data = static_cast<const uint8_t*>(event->parameters.private_data);

  Napi::Object result = Napi::Object::New(env);
  result.Set("type", event->type);
  result.Set("status", event->status);
  result.Set("id", id);
  result.Set("listener", FromPointer(env, is_request ? event->listener->context : nullptr));
  result.Set("privateData",
             bytes == 0 ? Napi::Buffer<uint8_t>::New(env, 0) : Napi::Buffer<uint8_t>::Copy(env, data, bytes));
  return result;
}

void CmChannel::Close(const Napi::CallbackInfo&) {
  ids_.clear();
  channel_.reset();
}

}  // namespace prereg
