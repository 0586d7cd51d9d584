// How queues are made, changed and destroyed.
#include <algorithm>
#include <bit>
#include <cstdlib>
#include <memory>

#include "model.h"

namespace strict {

std::mutex queues_mutex;

namespace {

constexpr int kToInit = IBV_QP_STATE | IBV_QP_PKEY_INDEX | IBV_QP_PORT;
constexpr int kConnectedToRtr = IBV_QP_STATE | IBV_QP_AV | IBV_QP_PATH_MTU | IBV_QP_DEST_QPN | IBV_QP_RQ_PSN |
                                IBV_QP_MAX_DEST_RD_ATOMIC | IBV_QP_MIN_RNR_TIMER;
constexpr int kConnectedToRts =
    IBV_QP_STATE | IBV_QP_SQ_PSN | IBV_QP_TIMEOUT | IBV_QP_RETRY_CNT | IBV_QP_RNR_RETRY | IBV_QP_MAX_QP_RD_ATOMIC;
// Soft-RoCE would spend its processor on quicker retries.
constexpr uint8_t kLeastRnrTimer = 12;

int MaskFor(const Pair& pair, ibv_qp_state next) {
  const bool connected = pair.qp_type == IBV_QPT_RC;
  if (next == IBV_QPS_ERR) return IBV_QP_STATE;
  if (next != pair.state + 1) return 0;
  if (next == IBV_QPS_INIT) return kToInit | (connected ? IBV_QP_ACCESS_FLAGS : IBV_QP_QKEY);
  if (next == IBV_QPS_RTR) return connected ? kConnectedToRtr : IBV_QP_STATE;
  return connected ? kConnectedToRts : IBV_QP_STATE | IBV_QP_SQ_PSN;
}

// On mlx5 a slot has room for the largest header, which is that of a bind, and for the inline data or one SGE.
size_t SendQueueBytes(const ibv_qp_init_attr& wanted) {
  const size_t header = wanted.qp_type == IBV_QPT_RC ? 192 : 64;
  const size_t slot = (header + std::max<size_t>(16, wanted.cap.max_inline_data + 4) + 63) / 64 * 64;
  return std::bit_ceil(slot * wanted.cap.max_send_wr);
}

bool ScatterIsOn() {
  const char* setting = std::getenv("MLX5_SCATTER_TO_CQE");
  return profile().mlx5 && (setting == nullptr || std::string_view(setting) != "0");
}

// Returns 0 or an errno.
int Translate(Pair& pair, ibv_qp_attr& next, int mask) {
  const Context& context = ContextOf(pair.context);
  if (mask & IBV_QP_PKEY_INDEX) {
    if (next.pkey_index >= (context.port().infiniband ? kInfinibandPkeys.size() : 1)) return EINVAL;
    table().pairs[pair.slot].pkey = pair.pkey = context.port().infiniband ? kInfinibandPkeys[next.pkey_index] : 0xffff;
    next.pkey_index = 0;
  }
  if (mask & IBV_QP_AV) {
    Require(128 << next.path_mtu <= profile().mtu, 9, "a path's MTU is above the port's");
    Require(next.max_dest_rd_atomic <= kMaxReads, 9, "a queue pair is to serve more reads than the device can");
    Destination destination;
    if (const int error = Resolve(context, next.ah_attr, destination)) return error;
    next.ah_attr = destination.real;
    next.dest_qp_num = RealNumber(pair, destination, next.dest_qp_num);
    next.min_rnr_timer = std::max(next.min_rnr_timer, kLeastRnrTimer);
  }
  if (mask & IBV_QP_RNR_RETRY) {
    Require(next.max_rd_atomic <= kMaxReads, 9, "a queue pair is to have more reads under way than the device can");
    // Only the transport between ranks has shared receive queues, and its credits must keep every receiver ready.
    if (pair.srq != nullptr || Has(kNoRnr)) next.rnr_retry = 0;
  }
  return 0;
}

}  // namespace
}  // namespace strict

using namespace strict;

ibv_comp_channel* ibv_create_comp_channel(ibv_context* context) {
  ibv_comp_channel* real = REAL(ibv_create_comp_channel)(ContextOf(context).real);
  return real == nullptr ? nullptr : new Channel{{context, real->fd}, real};
}

int ibv_destroy_comp_channel(ibv_comp_channel* shown) {
  const std::unique_ptr<Channel> channel(static_cast<Channel*>(shown));
  return REAL(ibv_destroy_comp_channel)(channel->real);
}

ibv_cq* ibv_create_cq(ibv_context* context, int entries, void* id, ibv_comp_channel* channel, int vector) {
  if (vector < 0 || vector >= context->num_comp_vectors) return Refuse<ibv_cq>(EINVAL);
  std::unique_ptr<Completions> made(new Completions{{context, channel, id, 0, entries}});
  if (!Control() || !made->charge.Take(ContextOf(context), 64 * std::bit_ceil(entries + 1U))) return nullptr;
  ibv_comp_channel* real_channel = channel == nullptr ? nullptr : static_cast<Channel*>(channel)->real;
  made->real = REAL(ibv_create_cq)(ContextOf(context).real, entries, made.get(), real_channel, 0);
  return made->real == nullptr ? nullptr : made.release();
}

int ibv_destroy_cq(ibv_cq* shown) {
  auto* completions = static_cast<Completions*>(shown);
  Require(completions->unacknowledged == 0, 13, "a completion queue is destroyed with an event unacknowledged");
  if (const int error = REAL(ibv_destroy_cq)(completions->real)) return error;
  delete completions;
  return 0;
}

int ibv_get_cq_event(ibv_comp_channel* channel, ibv_cq** shown, void** id) {
  ibv_cq* real = nullptr;
  void* ours = nullptr;
  if (REAL(ibv_get_cq_event)(static_cast<Channel*>(channel)->real, &real, &ours) != 0) return -1;
  REAL(ibv_ack_cq_events)(real, 1);
  auto* completions = static_cast<Completions*>(ours);
  completions->unacknowledged++;
  *shown = completions;
  *id = completions->cq_context;
  return 0;
}

void ibv_ack_cq_events(ibv_cq* shown, unsigned count) {
  static_cast<Completions*>(shown)->unacknowledged -= static_cast<int>(count);
}

ibv_srq* ibv_create_srq(ibv_pd* domain, ibv_srq_init_attr* wanted) {
  if (!profile().shared_receives) return Refuse<ibv_srq>(EOPNOTSUPP);
  std::unique_ptr<SharedQueue> made(new SharedQueue{{domain->context, wanted->srq_context, domain}});
  made->receives.depth = wanted->attr.max_wr;
  if (!Control() || !made->charge.Take(ContextOf(domain->context), 32 * std::bit_ceil(wanted->attr.max_wr + 1)))
    return nullptr;
  ibv_srq_init_attr real{made.get(), wanted->attr};
  made->real = REAL(ibv_create_srq)(static_cast<Domain*>(domain)->real, &real);
  return made->real == nullptr ? nullptr : made.release();
}

int ibv_destroy_srq(ibv_srq* shown) {
  auto* queue = static_cast<SharedQueue*>(shown);
  const std::lock_guard lock(queues_mutex);
  if (const int error = REAL(ibv_destroy_srq)(queue->real)) return error;
  // Its completion queue may be gone.
  queue->receives.completions = nullptr;
  ForgetReceives(queue->receives);
  delete queue;
  return 0;
}

ibv_qp* ibv_create_qp(ibv_pd* domain, ibv_qp_init_attr* wanted) {
  const Context& context = ContextOf(domain->context);
  if (wanted->cap.max_inline_data > profile().max_inline) {
    if (!profile().lowers_inline) return Refuse<ibv_qp>(EINVAL);
    wanted->cap.max_inline_data = profile().max_inline;
  }
  if (profile().mlx5 && SendQueueBytes(*wanted) / 64 > kMaxQueueDepth) return Refuse<ibv_qp>(EINVAL);
  std::unique_ptr<Pair> pair(new Pair{{domain->context, wanted->qp_context, domain, wanted->send_cq, wanted->recv_cq,
                                       wanted->srq, 0, 0, IBV_QPS_RESET, wanted->qp_type}});
  if (!Control() || !pair->charge.Take(context, SendQueueBytes(*wanted) + 16 * wanted->cap.max_recv_wr)) return nullptr;

  auto* sends = static_cast<Completions*>(wanted->send_cq);
  auto* receives = static_cast<Completions*>(wanted->recv_cq);
  auto* shared = static_cast<SharedQueue*>(wanted->srq);
  ibv_qp_init_attr real = *wanted;
  real.qp_context = pair.get();
  real.send_cq = sends->real;
  real.recv_cq = receives->real;
  real.srq = shared == nullptr ? nullptr : shared->real;
  pair->real = REAL(ibv_create_qp)(static_cast<Domain*>(domain)->real, &real);
  if (pair->real == nullptr) return nullptr;
  pair->cap = wanted->cap;
  pair->signals_all = wanted->sq_sig_all != 0;
  pair->scatters = wanted->qp_type == IBV_QPT_RC && ScatterIsOn();
  pair->receives = {wanted->cap.max_recv_wr, 0, receives};
  pair->slot = Claim(table().pairs, table().pairs_used, context.pid);
  Require(pair->slot >= 0, 9, "the host has too many queue pairs");
  table().pairs[pair->slot].real_number = pair->real->qp_num;
  pair->qp_num = ShownNumber(context, pair->slot, pair->real->qp_num);

  const std::lock_guard lock(queues_mutex);
  sends->pairs[pair->real->qp_num] = receives->pairs[pair->real->qp_num] = pair.get();
  if (shared != nullptr && shared->receives.completions == nullptr) {
    shared->receives.completions = receives;
    AddLoad(*receives, static_cast<int>(shared->receives.posted));
  }
  return pair.release();
}

int ibv_modify_qp(ibv_qp* shown, ibv_qp_attr* wanted, int mask) {
  Pair& pair = *static_cast<Pair*>(shown);
  Require(mask == MaskFor(pair, wanted->qp_state), 12, "a change of state does not have exactly its own attributes");
  if (!Control()) return EIO;
  ibv_qp_attr next = *wanted;
  int error = Translate(pair, next, mask);
  if (error == 0) error = REAL(ibv_modify_qp)(pair.real, &next, mask);
  if (error == 0) pair.state = wanted->qp_state;
  return errno = error;
}

int ibv_query_qp(ibv_qp* shown, ibv_qp_attr* attributes, int mask, ibv_qp_init_attr* initial) {
  const Pair& pair = *static_cast<Pair*>(shown);
  const int result = REAL(ibv_query_qp)(pair.real, attributes, mask, initial);
  attributes->cap = initial->cap = pair.cap;
  return result;
}

int ibv_destroy_qp(ibv_qp* shown) {
  auto* pair = static_cast<Pair*>(shown);
  Require(pair->unacknowledged == 0, 13, "a queue pair is destroyed with an event unacknowledged");
  Control();
  const uint32_t number = pair->real->qp_num;
  if (const int error = REAL(ibv_destroy_qp)(pair->real)) return error;
  const std::lock_guard lock(queues_mutex);
  for (ibv_cq* completions : {pair->send_cq, pair->recv_cq})
    static_cast<Completions*>(completions)->pairs.erase(number);
  ForgetSends(*pair);
  ForgetReceives(pair->receives);
  table().pairs[pair->slot].owner = 0;
  delete pair;
  return 0;
}
