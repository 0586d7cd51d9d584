#include "verbs/context.h"

#include <endian.h>
#include <fcntl.h>
#include <sched.h>

#include <algorithm>
#include <cstdlib>
#include <string>
#include <string_view>

#include "common/values.h"

namespace prereg {
namespace {

class DeviceList {
 public:
  explicit DeviceList(Napi::Env env) : list_(Check(env, "ibv_get_device_list", ibv_get_device_list(&count_))) {}
  DeviceList(const DeviceList&) = delete;
  ~DeviceList() { ibv_free_device_list(list_); }

  ibv_device** begin() const { return list_; }
  ibv_device** end() const { return list_ + count_; }

 private:
  int count_ = 0;
  ibv_device** list_;
};

void MakeNonBlocking(Napi::Env env, int fd) {
  Check(env, "fcntl", fcntl(fd, F_SETFL, fcntl(fd, F_GETFL) | O_NONBLOCK));
}

// The number of the queue pair or port that an event is about, or the id of its completion queue. It is 0 for
// the queues of a datagram socket.
uint64_t SubjectOf(const ibv_async_event& event) {
  switch (event.event_type) {
    case IBV_EVENT_QP_FATAL:
    case IBV_EVENT_QP_REQ_ERR:
    case IBV_EVENT_QP_ACCESS_ERR:
      return event.element.qp->qp_type == IBV_QPT_UD ? 0 : event.element.qp->qp_num;
    case IBV_EVENT_CQ_ERR:
      return reinterpret_cast<uintptr_t>(event.element.cq->cq_context);
    case IBV_EVENT_PORT_ACTIVE:
    case IBV_EVENT_PORT_ERR:
    case IBV_EVENT_LID_CHANGE:
    case IBV_EVENT_GID_CHANGE:
      return event.element.port_num;
    default:
      return 0;
  }
}

}  // namespace

Domain::~Domain() {
  if (channel != nullptr) ibv_destroy_comp_channel(channel);
  if (pd != nullptr) ibv_dealloc_pd(pd);
  if (context != nullptr) ibv_close_device(context);
}

int Domain::CompletionVector() const { return std::max(sched_getcpu(), 0) % std::max(context->num_comp_vectors, 1); }

Napi::Value ScattersToCompletions(const Napi::CallbackInfo& info) {
  const char* setting = std::getenv("MLX5_SCATTER_TO_CQE");
  return Napi::Boolean::New(info.Env(), setting == nullptr || std::string_view(setting) != "0");
}

Napi::Value ListDevices(const Napi::CallbackInfo& info) {
  Napi::Array result = Napi::Array::New(info.Env());
  for (ibv_device* device : DeviceList(info.Env())) {
    Napi::Object entry = Napi::Object::New(info.Env());
    entry.Set("name", ibv_get_device_name(device));
    entry.Set("transport", static_cast<int>(device->transport_type));
    entry.Set("path", static_cast<const char*>(device->ibdev_path));
    result.Set(result.Length(), entry);
  }
  return result;
}

Napi::Function Context::Define(Napi::Env env) {
  return DefineClass(env, "Context",
                     {
                         InstanceMethod<&Context::QueryDevice>("queryDevice"),
                         InstanceMethod<&Context::QueryPort>("queryPort"),
                         InstanceMethod<&Context::QueryGid>("queryGid"),
                         InstanceMethod<&Context::QueryPkey>("queryPkey"),
                         InstanceMethod<&Context::TakeNotification>("takeNotification"),
                         InstanceMethod<&Context::TakeEvent>("takeEvent"),
                         InstanceMethod<&Context::Close>("close"),
                     });
}

Context::Context(const Napi::CallbackInfo& info) : ObjectWrap(info), domain_(std::make_shared<Domain>()) {
  const Napi::Env env = info.Env();
  const std::string name = info[0].As<Napi::String>();
  const DeviceList devices(env);
  ibv_device** found =
      std::find_if(devices.begin(), devices.end(), [&](ibv_device* each) { return name == ibv_get_device_name(each); });
  if (found == devices.end()) ThrowErrno(env, "ibv_open_device", ENODEV);

  // Node forks to spawn, and a kernel before 5.12 would then move registered pages away from the NIC.
  if (ibv_is_fork_initialized() == IBV_FORK_DISABLED) ibv_fork_init();
  domain_->context = Check(env, "ibv_open_device", ibv_open_device(*found));
  domain_->pd = Check(env, "ibv_alloc_pd", ibv_alloc_pd(domain_->context));
  domain_->channel = Check(env, "ibv_create_comp_channel", ibv_create_comp_channel(domain_->context));
  MakeNonBlocking(env, domain_->channel->fd);
  MakeNonBlocking(env, domain_->context->async_fd);

  Napi::Object self = info.This().As<Napi::Object>();
  self.Set("channelFd", domain_->channel->fd);
  self.Set("eventFd", domain_->context->async_fd);
}

Napi::Value Context::QueryDevice(const Napi::CallbackInfo& info) {
  ibv_device_attr attributes{};
  Check(info.Env(), "ibv_query_device", ibv_query_device(domain()->context, &attributes));
  Napi::Object result = Napi::Object::New(info.Env());
  result.Set("vendorId", attributes.vendor_id);
  result.Set("partId", attributes.vendor_part_id);
  result.Set("portCount", attributes.phys_port_cnt);
  result.Set("maxRegionBytes", static_cast<double>(attributes.max_mr_size));
  result.Set("maxQueueDepth", attributes.max_qp_wr);
  result.Set("maxSharedDepth", attributes.max_srq_wr);
  result.Set("maxCompletions", attributes.max_cqe);
  result.Set("maxReadsIn", attributes.max_qp_rd_atom);
  result.Set("maxReadsOut", attributes.max_qp_init_rd_atom);
  result.Set("atomics", attributes.atomic_cap != IBV_ATOMIC_NONE);
  return result;
}

Napi::Value Context::QueryPort(const Napi::CallbackInfo& info) {
  ibv_port_attr attributes{};
  Check(info.Env(), "ibv_query_port", ibv_query_port(domain()->context, ToUnsigned<uint8_t>(info[0]), &attributes));
  Napi::Object result = Napi::Object::New(info.Env());
  result.Set("state", static_cast<int>(attributes.state));
  result.Set("ethernet", attributes.link_layer == IBV_LINK_LAYER_ETHERNET);
  result.Set("lid", attributes.lid);
  result.Set("managerLid", attributes.sm_lid);
  result.Set("speed", attributes.active_speed);
  result.Set("width", attributes.active_width);
  result.Set("mtu", 128 << attributes.active_mtu);
  result.Set("maxMessageBytes", attributes.max_msg_sz);
  result.Set("grhRequired", (attributes.flags & IBV_QPF_GRH_REQUIRED) != 0);
  result.Set("gidSlots", attributes.gid_tbl_len);
  result.Set("pkeySlots", attributes.pkey_tbl_len);
  return result;
}

// Returns nothing for a slot that is empty, or that belongs to another network namespace.
Napi::Value Context::QueryGid(const Napi::CallbackInfo& info) {
  ibv_gid_entry entry{};
  if (ibv_query_gid_ex(domain()->context, ToUnsigned<uint8_t>(info[0]), ToUnsigned<uint32_t>(info[1]), &entry, 0) !=
      0) {
    return info.Env().Undefined();
  }
  Napi::Object result = Napi::Object::New(info.Env());
  result.Set("raw", Napi::Buffer<uint8_t>::Copy(info.Env(), entry.gid.raw, sizeof entry.gid.raw));
  result.Set("type", entry.gid_type);
  return result;
}

Napi::Value Context::QueryPkey(const Napi::CallbackInfo& info) {
  __be16 pkey = 0;
  Check(info.Env(), "ibv_query_pkey",
        ibv_query_pkey(domain()->context, ToUnsigned<uint8_t>(info[0]), ToUnsigned<uint16_t>(info[1]), &pkey));
  return Napi::Number::New(info.Env(), be16toh(pkey));
}

// Returns the id of a completion queue that was armed and has a completion.
Napi::Value Context::TakeNotification(const Napi::CallbackInfo& info) {
  ibv_cq* queue = nullptr;
  void* id = nullptr;
  if (ibv_get_cq_event(domain()->channel, &queue, &id) != 0) return info.Env().Undefined();
  ibv_ack_cq_events(queue, 1);  // or destroying the queue would block
  return FromPointer(info.Env(), id);
}

Napi::Value Context::TakeEvent(const Napi::CallbackInfo& info) {
  ibv_async_event event{};
  if (ibv_get_async_event(domain()->context, &event) != 0) return info.Env().Undefined();
  const uint64_t subject = SubjectOf(event);
  ibv_ack_async_event(&event);
  Napi::Object result = Napi::Object::New(info.Env());
  result.Set("type", static_cast<int>(event.event_type));
  result.Set("text", ibv_event_type_str(event.event_type));
  result.Set("subject", static_cast<double>(subject));
  return result;
}

void Context::Close(const Napi::CallbackInfo&) { domain_.reset(); }

}  // namespace prereg
