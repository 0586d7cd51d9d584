#include "verbs/shared_receive_queue.h"

#include "common/values.h"
#include "verbs/context.h"
#include "verbs/work_requests.h"

namespace prereg {

Napi::Function SharedReceiveQueue::Define(Napi::Env env) {
  return DefineClass(env, "SharedReceiveQueue",
                     {
                         InstanceMethod<&SharedReceiveQueue::PostReceives>("postReceives"),
                         InstanceMethod<&SharedReceiveQueue::Close>("close"),
                     });
}

SharedReceiveQueue::SharedReceiveQueue(const Napi::CallbackInfo& info) : ObjectWrap(info) {
  const std::shared_ptr<Domain> domain = ToWrapper<Context>(info[0]).domain();
  ibv_srq_init_attr wanted{};
  wanted.attr.max_wr = ToUnsigned<uint32_t>(info[1]);
  wanted.attr.max_sge = 1;
  queue_.reset(Check(info.Env(), "ibv_create_srq", ibv_create_srq(domain->pd, &wanted)),
               [domain](ibv_srq* queue) { ibv_destroy_srq(queue); });
}

void SharedReceiveQueue::PostReceives(const Napi::CallbackInfo& info) {
  Chain<ibv_recv_wr> chain(info[0], info[1]);
  ibv_recv_wr* refused = nullptr;
  Check(info.Env(), "ibv_post_srq_recv", ibv_post_srq_recv(queue().get(), chain.first(), &refused));
}

void SharedReceiveQueue::Close(const Napi::CallbackInfo&) { queue_.reset(); }

}  // namespace prereg
