#include "verbs/datagram_socket.h"

#include <fcntl.h>

#include <algorithm>
#include <chrono>
#include <thread>
#include <vector>

namespace prereg {
namespace {

constexpr uint32_t kQueueKey = 0x70726567;
constexpr std::chrono::milliseconds kMaxSend{50};
constexpr std::chrono::microseconds kPause{100};
constexpr int kReceiveBatch = 64;
// Before rdma-core 46, bnxt_re leaves a VLAN's tag in the bits above these.
constexpr uint32_t kLengthMask = 0x3fff;

}  // namespace

DatagramSocket::DatagramSocket(Napi::Env env, std::shared_ptr<Domain> domain, uint8_t port, uint16_t pkey_index,
                               size_t receives)
    : domain_(std::move(domain)), pages_(((kSendDepth + receives) * kSlotBytes + sizeof(Page) - 1) / sizeof(Page)) {
  ibv_context* context = domain_->context;
  const size_t bytes = pages_.size() * sizeof(Page);
  region_.reset(Check(env, "ibv_reg_mr", ibv_reg_mr(domain_->pd, pages_.data(), bytes, IBV_ACCESS_LOCAL_WRITE)));
  channel_.reset(Check(env, "ibv_create_comp_channel", ibv_create_comp_channel(context)));
  Check(env, "fcntl", fcntl(fd(), F_SETFL, O_NONBLOCK));
  recv_cq_.reset(
      Check(env, "ibv_create_cq",
            ibv_create_cq(context, static_cast<int>(receives), nullptr, channel_.get(), domain_->CompletionVector())));
  send_cq_.reset(Check(env, "ibv_create_cq", ibv_create_cq(context, kSendDepth, nullptr, nullptr, 0)));

  ibv_qp_init_attr wanted{};
  wanted.qp_type = IBV_QPT_UD;
  wanted.send_cq = send_cq_.get();
  wanted.recv_cq = recv_cq_.get();
  wanted.cap = {kSendDepth, static_cast<uint32_t>(receives), 1, 1, 0};
  wanted.sq_sig_all = 1;
  pair_.reset(Check(env, "ibv_create_qp", ibv_create_qp(domain_->pd, &wanted)));
  Activate(env, port, pkey_index);
  Check(env, "ibv_req_notify_cq", ibv_req_notify_cq(recv_cq_.get(), 0));
  for (size_t i = 0; i < receives; i++) Check(env, "ibv_post_recv", PostReceive(kSendDepth + i));
}

// A rank's last datagram, which says that it closes, may not have left yet.
DatagramSocket::~DatagramSocket() {
  handles_.AwaitCreations();
  AwaitSends(0);
}

void DatagramSocket::Activate(Napi::Env env, uint8_t port, uint16_t pkey_index) {
  ibv_qp_attr next{};
  next.port_num = port;
  next.pkey_index = pkey_index;
  next.qkey = kQueueKey;
  const auto enter = [&](ibv_qp_state state, int fields) {
    next.qp_state = state;
    Check(env, "ibv_modify_qp", ibv_modify_qp(pair_.get(), &next, IBV_QP_STATE | fields));
  };
  enter(IBV_QPS_INIT, IBV_QP_PORT | IBV_QP_PKEY_INDEX | IBV_QP_QKEY);
  enter(IBV_QPS_RTR, 0);
  enter(IBV_QPS_RTS, IBV_QP_SQ_PSN);
}

std::span<std::byte> DatagramSocket::Slot(size_t index) {
  return std::as_writable_bytes(std::span(pages_)).subspan(index * kSlotBytes, kSlotBytes);
}

int DatagramSocket::PostReceive(size_t slot) {
  ibv_sge part{reinterpret_cast<uintptr_t>(Slot(slot).data()), kSlotBytes, region_->lkey};
  ibv_recv_wr request{slot, nullptr, &part, 1};
  ibv_recv_wr* refused = nullptr;
  return ibv_post_recv(pair_.get(), &request, &refused);
}

bool DatagramSocket::AwaitSends(size_t max_pending) {
  const auto deadline = std::chrono::steady_clock::now() + kMaxSend;
  for (;;) {
    ibv_wc done{};
    while (ibv_poll_cq(send_cq_.get(), 1, &done) > 0) completed_++;
    if (posted_ - completed_ <= max_pending) return true;
    if (std::chrono::steady_clock::now() > deadline) return false;
    std::this_thread::sleep_for(kPause);
  }
}

int DatagramSocket::Send(const ibv_ah_attr& route, uint32_t queue_pair, std::span<const std::byte> datagram) {
  if (datagram.empty() || datagram.size() > kMaxDatagram) return EMSGSIZE;
  return handles_.With(route, [this, queue_pair, copy = std::vector(datagram.begin(), datagram.end())](ibv_ah* handle) {
    return PostSend(handle, queue_pair, copy);
  });
}

int DatagramSocket::PostSend(ibv_ah* handle, uint32_t queue_pair, std::span<const std::byte> datagram) {
  const std::lock_guard lock(sending_);
  if (!AwaitSends(kSendDepth - 1)) return ENOBUFS;
  const std::span<std::byte> buffer = Slot(posted_ % kSendDepth);
  std::copy(datagram.begin(), datagram.end(), buffer.begin());
  ibv_sge part{reinterpret_cast<uintptr_t>(buffer.data()), static_cast<uint32_t>(datagram.size()), region_->lkey};
  ibv_send_wr request{};
  request.sg_list = &part;
  request.num_sge = 1;
  request.opcode = IBV_WR_SEND;
  request.wr.ud = {handle, queue_pair, kQueueKey};
  ibv_send_wr* refused = nullptr;
  const int result = ibv_post_send(pair_.get(), &request, &refused);
  if (result == 0) posted_++;
  return result;
}

bool DatagramSocket::Receive(const Handler& handle) {
  ibv_cq* queue = nullptr;
  void* unused = nullptr;
  while (ibv_get_cq_event(channel_.get(), &queue, &unused) == 0) {
    ibv_ack_cq_events(queue, 1);
    ibv_req_notify_cq(queue, 0);
  }

  std::array<ibv_wc, kReceiveBatch> arrived;
  const int count = ibv_poll_cq(recv_cq_.get(), kReceiveBatch, arrived.data());
  for (const ibv_wc& each : std::span(arrived).first(std::max(count, 0))) {
    if (each.status == IBV_WC_WR_FLUSH_ERR) continue;
    const size_t bytes = each.byte_len & kLengthMask;
    if (each.status == IBV_WC_SUCCESS && bytes >= sizeof(ibv_grh) && bytes <= kSlotBytes) {
      handle(Slot(each.wr_id).first(bytes).subspan(sizeof(ibv_grh)), each);
    }
    PostReceive(each.wr_id);
  }
  return count > 0;
}

}  // namespace prereg
