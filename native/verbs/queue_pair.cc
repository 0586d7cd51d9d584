#include "verbs/queue_pair.h"

#include <bit>

#include "common/values.h"
#include "verbs/completion_queue.h"
#include "verbs/context.h"
#include "verbs/route.h"
#include "verbs/shared_receive_queue.h"
#include "verbs/work_requests.h"

namespace prereg {

Napi::Function QueuePair::Define(Napi::Env env) {
  return DefineClass(env, "QueuePair",
                     {
                         InstanceMethod<&QueuePair::Connect>("connect"),
                         InstanceMethod<&QueuePair::PostSends>("postSends"),
                         InstanceMethod<&QueuePair::PostReceives>("postReceives"),
                         InstanceMethod<&QueuePair::Close>("close"),
                     });
}

QueuePair::QueuePair(const Napi::CallbackInfo& info) : ObjectWrap(info) {
  const Napi::Env env = info.Env();
  const std::shared_ptr<Domain> domain = ToWrapper<Context>(info[0]).domain();
  const std::shared_ptr<ibv_cq> completions = ToWrapper<CompletionQueue>(info[1]).queue();
  const auto shape = info[2].As<Napi::Object>();
  const std::shared_ptr<ibv_srq> shared =
      info[3].IsUndefined() ? nullptr : ToWrapper<SharedReceiveQueue>(info[3]).queue();

  ibv_qp_init_attr wanted{};
  wanted.qp_type = IBV_QPT_RC;
  wanted.send_cq = wanted.recv_cq = completions.get();
  wanted.srq = shared.get();
  wanted.cap = {ToUnsigned<uint32_t>(shape.Get("sendDepth")), ToUnsigned<uint32_t>(shape.Get("recvDepth")), 1, 1,
                ToUnsigned<uint32_t>(shape.Get("inlineBytes"))};
  pair_.reset(Check(env, "ibv_create_qp", ibv_create_qp(domain->pd, &wanted)),
              [domain, completions, shared](ibv_qp* pair) { ibv_destroy_qp(pair); });

  ibv_qp_attr initial{};
  initial.qp_state = IBV_QPS_INIT;
  initial.port_num = ToUnsigned<uint8_t>(shape.Get("port"));
  initial.pkey_index = ToUnsigned<uint16_t>(shape.Get("pkeyIndex"));
  initial.qp_access_flags = ToUnsigned<unsigned>(shape.Get("access"));
  Check(env, "ibv_modify_qp",
        ibv_modify_qp(pair(), &initial, IBV_QP_STATE | IBV_QP_PORT | IBV_QP_PKEY_INDEX | IBV_QP_ACCESS_FLAGS));
  Napi::Object self = info.This().As<Napi::Object>();
  self.Set("number", pair_->qp_num);
  // Some drivers grant less than was asked for, and say so only here.
  self.Set("inlineBytes", wanted.cap.max_inline_data);
}

ibv_qp* QueuePair::pair() const { return RequireOpen(Env(), pair_).get(); }

void QueuePair::Connect(const Napi::CallbackInfo& info) {
  const auto path = info[0].As<Napi::Object>();
  ibv_qp_attr next{};
  next.qp_state = IBV_QPS_RTR;
  next.ah_attr = ToRoute(path.Get("route"));
  next.path_mtu = static_cast<ibv_mtu>(std::countr_zero(ToUnsigned<uint32_t>(path.Get("mtu")) / 128));
  next.dest_qp_num = ToUnsigned<uint32_t>(path.Get("peerQpn"));
  next.rq_psn = ToUnsigned<uint32_t>(path.Get("peerPsn"));
  next.max_dest_rd_atomic = ToUnsigned<uint8_t>(path.Get("readsIn"));
  next.min_rnr_timer = ToUnsigned<uint8_t>(path.Get("rnrTimer"));
  const int partition = path.Get("pkeyIndex").IsUndefined() ? 0 : IBV_QP_PKEY_INDEX;
  if (partition != 0) next.pkey_index = ToUnsigned<uint16_t>(path.Get("pkeyIndex"));
  Check(info.Env(), "ibv_modify_qp",
        ibv_modify_qp(pair(), &next,
                      IBV_QP_STATE | IBV_QP_AV | IBV_QP_PATH_MTU | IBV_QP_DEST_QPN | IBV_QP_RQ_PSN |
                          IBV_QP_MAX_DEST_RD_ATOMIC | IBV_QP_MIN_RNR_TIMER | partition));

  next = {};
  next.qp_state = IBV_QPS_RTS;
  next.sq_psn = ToUnsigned<uint32_t>(path.Get("psn"));
  next.timeout = ToUnsigned<uint8_t>(path.Get("timeout"));
  next.retry_cnt = ToUnsigned<uint8_t>(path.Get("retries"));
  next.rnr_retry = ToUnsigned<uint8_t>(path.Get("rnrRetries"));
  next.max_rd_atomic = ToUnsigned<uint8_t>(path.Get("readsOut"));
  Check(info.Env(), "ibv_modify_qp",
        ibv_modify_qp(pair(), &next,
                      IBV_QP_STATE | IBV_QP_SQ_PSN | IBV_QP_TIMEOUT | IBV_QP_RETRY_CNT | IBV_QP_RNR_RETRY |
                          IBV_QP_MAX_QP_RD_ATOMIC));
}

void QueuePair::PostSends(const Napi::CallbackInfo& info) {
  Chain<ibv_send_wr> chain(info[0], info[1]);
  ibv_send_wr* refused = nullptr;
  Check(info.Env(), "ibv_post_send", ibv_post_send(pair(), chain.first(), &refused));
}

void QueuePair::PostReceives(const Napi::CallbackInfo& info) {
  Chain<ibv_recv_wr> chain(info[0], info[1]);
  ibv_recv_wr* refused = nullptr;
  Check(info.Env(), "ibv_post_recv", ibv_post_recv(pair(), chain.first(), &refused));
}

// Once this returns, the NIC touches no memory on this queue pair's behalf. The error state does not promise that.
void QueuePair::Close(const Napi::CallbackInfo&) { pair_.reset(); }

}  // namespace prereg
