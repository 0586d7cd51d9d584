// Posts and polls.
#include <sys/mman.h>
#include <sys/uio.h>
#include <unistd.h>

#include <algorithm>
#include <cstring>

#include "model.h"

namespace strict {
namespace {

// A real request's id is its serial number, with this bit for a receive.
constexpr uint64_t kReceiveBit = 1ULL << 63;
constexpr uint64_t kPoison = 0xdbdbdbdbdbdbdbdb;
constexpr uint32_t kGarbage = 0xa5a5a5a5;
constexpr size_t kBounces = 64;
// The fault `corrupt` spares smaller transfers, so that it spoils data and not a protocol.
constexpr uint32_t kLeastCorrupted = 512;
// What a datagram's immediate tells the receiving model, above the sender's number.
constexpr int kHostShift = 24;
constexpr uint32_t kGrhBit = 1U << 31;

uint64_t serials = 0;
unsigned datagrams = 0, polls = 0;
// Never destroyed, since threads may still poll while the process exits.
auto& receives = *new std::unordered_map<uint64_t, Request>;

bool IsAtomic(ibv_wr_opcode opcode) {
  return opcode == IBV_WR_ATOMIC_FETCH_AND_ADD || opcode == IBV_WR_ATOMIC_CMP_AND_SWP;
}
bool HasSink(ibv_wr_opcode opcode) { return opcode == IBV_WR_RDMA_READ || IsAtomic(opcode); }

// Of both ends, since all of it would cost as much as the transfer.
uint64_t Checksum(const Request& request) {
  const size_t bytes = std::min<size_t>(request.part.length, 128);
  const auto* start = reinterpret_cast<const char*>(request.pointer);
  const std::hash<std::string_view> hash;
  return hash({start, bytes}) + 3 * hash({start + request.part.length - bytes, bytes});
}

// Has the NIC write to memory of ours, from which the poll copies.
void BounceIfSmall(Request& request, ibv_sge& real) {
  Domain& domain = *request.domain;
  if (real.length > kScatterBytes) return;
  if (domain.bounce_region == nullptr) {
    void* start = mmap(nullptr, kBounces * sizeof(Bounce), PROT_READ | PROT_WRITE, MAP_SHARED | MAP_ANONYMOUS, -1, 0);
    domain.bounce_region = REAL(ibv_reg_mr)(domain.real, start, kBounces * sizeof(Bounce), IBV_ACCESS_LOCAL_WRITE);
    for (size_t i = 0; domain.bounce_region != nullptr && i < kBounces; i++)
      domain.bounces.push_back(static_cast<Bounce*>(start) + i);
  }
  if (domain.bounces.empty()) return;
  request.bounce = domain.bounces.back();
  domain.bounces.pop_back();
  real = {reinterpret_cast<uint64_t>(request.bounce), real.length, domain.bounce_region->lkey};
}

// mlx5 copies small data with the CPU, and takes the SGE's address for a pointer.
void Scatter(const Request& request, uint32_t bytes) {
  if (bytes == 0 || bytes > kScatterBytes) return;
  Bounce unused;
  const iovec ours{request.bounce == nullptr ? &unused : request.bounce, bytes},
      theirs{reinterpret_cast<void*>(request.part.addr), bytes};
  const bool is_pointer =
      request.region->iova == request.region->address &&
      (request.bounce == nullptr ? process_vm_readv : process_vm_writev)(getpid(), &ours, 1, &theirs, 1, 0) == bytes;
  Require(is_pointer, 3, "small data is to be copied to an address that is not a pointer to its memory");
}

void Release(const Request& request, bool succeeded) {
  if (request.poisoned && !succeeded && std::memcmp(request.pointer, &kPoison, sizeof kPoison) == 0) {
    std::memcpy(request.pointer, &request.memo, sizeof kPoison);
  }
  if (request.region != nullptr) request.region->uses--;
  if (request.bounce != nullptr) request.domain->bounces.push_back(request.bounce);
  if (request.handle != nullptr) request.handle->uses--;
}

void ReleaseReceive(const Request& request) {
  Release(request, false);
  request.queue->posted--;
  if (request.queue->completions != nullptr) request.queue->completions->load--;
}

template <typename Work>
Request Begin(ibv_pd* domain, const Work& work) {
  Require(work.num_sge <= 1, 9, "a request has more SGEs than its queue");
  Require(work.num_sge == 0 || work.sg_list->length > 0, 5, "an SGE is empty, which mlx4 takes for 2 GiB");
  return {.serial = ++serials,
          .id = work.wr_id,
          .part = work.num_sge == 0 ? ibv_sge{} : *work.sg_list,
          .domain = static_cast<Domain*>(domain)};
}

void AddressDatagram(const Pair& pair, Request& request, ibv_send_wr& real) {
  request.handle = static_cast<Handle*>(real.wr.ud.ah);
  request.handle->uses++;
  Destination destination = request.handle->destination;
  if (Has(kPortDown) || (Has(kDatagramLoss) && datagrams++ % 8 < 3)) destination.index = -1;
  real.wr.ud = {request.handle->real, RealNumber(pair, destination, real.wr.ud.remote_qpn), real.wr.ud.remote_qkey};
  real.opcode = IBV_WR_SEND_WITH_IMM;
  real.imm_data = pair.qp_num | ContextOf(pair.context).host << kHostShift | (destination.grh ? kGrhBit : 0);
}

void PrepareMemory(const Pair& pair, Request& request, bool signalled, ibv_sge& real) {
  real = HoldRegion(request, HasSink(request.opcode) ? IBV_ACCESS_LOCAL_WRITE : 0);
  if (HasSink(request.opcode) && pair.scatters && signalled) BounceIfSmall(request, real);
  // ibv_rc_pingpong receives into the buffer that it sends from, so there it is the peer's answer that changes it.
  if (pair.receives.posted > 0 && pair.last_receive_address == request.part.addr) request.pointer = nullptr;
  if (request.pointer == nullptr) return;
  if (!HasSink(request.opcode)) request.memo = Checksum(request);
  request.poisoned = HasSink(request.opcode) && request.part.length >= sizeof kPoison;
  if (!request.poisoned) return;
  std::memcpy(&request.memo, request.pointer, sizeof kPoison);
  std::memcpy(request.pointer, &kPoison, sizeof kPoison);
}

// Keeps the parts of a chain, which goes to soft-RoCE in one post.
template <typename Work>
struct Chain {
  Work& Add(const Work& work, const Request& request) {
    Work& real = works.emplace_back(work);
    real.wr_id = request.serial;
    real.next = nullptr;
    real.sg_list = &parts.emplace_back(request.part);
    if (works.size() > 1) works[works.size() - 2].next = &real;
    return real;
  }

  std::deque<Work> works;
  std::deque<ibv_sge> parts;
};

int PostSend(ibv_qp* shown, ibv_send_wr* first, ibv_send_wr** refused) {
  Pair& pair = *static_cast<Pair*>(shown);
  while (Has(kBlock) && pair.qp_type == IBV_QPT_RC) pause();
  const std::lock_guard lock(queues_mutex);
  *refused = first;
  if (Has(kFatal)) return EIO;
  Require(pair.state == IBV_QPS_RTS || pair.state == IBV_QPS_ERR, 12, "a send is posted before RTS");
  Chain<ibv_send_wr> chain;
  std::deque<std::vector<uint8_t>> spoilt;
  for (const ibv_send_wr* work = first; work != nullptr; work = work->next) {
    Require(pair.sends.size() < pair.cap.max_send_wr, 1,
            "a send queue overflows, since only a polled completion frees its slots");
    Request& request = pair.sends.emplace_back(Begin(pair.pd, *work));
    request.opcode = work->opcode;
    Require(request.part.length <= profile().max_message, 9, "a request is longer than the message limit");
    Require(profile().atomics || !IsAtomic(work->opcode), 9, "an atomic is posted on a device that has none");
    AddLoad(*static_cast<Completions*>(pair.send_cq), 1);
    ibv_send_wr& real = chain.Add(*work, request);
    if ((work->send_flags & IBV_SEND_INLINE) != 0 && work->num_sge > 0) {
      Require(request.part.length <= pair.cap.max_inline_data && !HasSink(work->opcode), 5,
              "inline data is above the queue pair's limit");
      if (profile().bnxt_faults) {
        const auto* data = reinterpret_cast<const uint8_t*>(request.part.addr);
        spoilt.emplace_back(data, data + request.part.length).back() ^= 0x40;
        real.sg_list->addr = reinterpret_cast<uint64_t>(spoilt.back().data());
      }
    } else if (work->num_sge > 0) {
      PrepareMemory(pair, request, pair.signals_all || (work->send_flags & IBV_SEND_SIGNALED) != 0, *real.sg_list);
    }
    if (pair.qp_type == IBV_QPT_UD) {
      AddressDatagram(pair, request, real);
    } else if (IsAtomic(work->opcode)) {
      real.wr.atomic.rkey = RealRkey(work->wr.atomic.rkey);
    } else if (work->opcode != IBV_WR_SEND && work->opcode != IBV_WR_SEND_WITH_IMM) {
      real.wr.rdma.rkey = RealRkey(work->wr.rdma.rkey);
      if (Has(kCorrupt) && request.part.length >= kLeastCorrupted) real.sg_list->length--;
    }
  }
  ibv_send_wr* unused = nullptr;
  return Has(kStall) && pair.qp_type == IBV_QPT_RC ? 0 : ibv_post_send(pair.real, &chain.works.front(), &unused);
}

Chain<ibv_recv_wr> PrepareReceives(ibv_pd* domain, ReceiveQueue& queue, bool scatters, const ibv_recv_wr* first) {
  Chain<ibv_recv_wr> chain;
  for (const ibv_recv_wr* work = first; work != nullptr; work = work->next) {
    Require(queue.posted++ < queue.depth, 2, "a receive queue overflows");
    if (queue.completions != nullptr) AddLoad(*queue.completions, 1);
    Request request = Begin(domain, *work);
    request.serial |= kReceiveBit;
    request.queue = &queue;
    ibv_sge& real = *chain.Add(*work, request).sg_list;
    if (work->num_sge > 0) real = HoldRegion(request, IBV_ACCESS_LOCAL_WRITE);
    if (work->num_sge > 0 && scatters) BounceIfSmall(request, real);
    receives.emplace(request.serial, request);
  }
  return chain;
}

int PostReceive(ibv_qp* shown, ibv_recv_wr* first, ibv_recv_wr** refused) {
  Pair& pair = *static_cast<Pair*>(shown);
  const std::lock_guard lock(queues_mutex);
  *refused = first;
  if (Has(kFatal)) return EIO;
  if (first->num_sge > 0) pair.last_receive_address = first->sg_list->addr;
  ibv_recv_wr* unused = nullptr;
  return ibv_post_recv(pair.real, &PrepareReceives(pair.pd, pair.receives, pair.scatters, first).works.front(),
                       &unused);
}

int PostSharedReceive(ibv_srq* shown, ibv_recv_wr* first, ibv_recv_wr** refused) {
  SharedQueue& queue = *static_cast<SharedQueue*>(shown);
  const std::lock_guard lock(queues_mutex);
  *refused = first;
  if (Has(kFatal)) return EIO;
  ibv_recv_wr* unused = nullptr;
  return ibv_post_srq_recv(queue.real, &PrepareReceives(queue.pd, queue.receives, false, first).works.front(), &unused);
}

// It stands for the unsignalled requests before it too.
void CompleteSend(Pair& pair, ibv_wc& done) {
  Require(done.status != IBV_WC_RNR_RETRY_EXC_ERR, 15, "a send has found its receiver not ready");
  for (bool last = false; !last && !pair.sends.empty(); pair.sends.pop_front()) {
    const Request& request = pair.sends.front();
    last = request.serial == done.wr_id;
    const bool succeeded = done.status == IBV_WC_SUCCESS || (!last && done.status != IBV_WC_WR_FLUSH_ERR);
    if (succeeded && request.pointer != nullptr && !HasSink(request.opcode)) {
      Require(request.memo == Checksum(request), 4, "a source has changed before its completion");
    }
    if (last && succeeded && pair.scatters && HasSink(request.opcode)) Scatter(request, request.part.length);
    if (last) done.wr_id = request.id;
    if (last && !HasSink(request.opcode)) done.byte_len = kGarbage;
    Release(request, succeeded);
    static_cast<Completions*>(pair.send_cq)->load--;
  }
}

void ShowDatagram(const Pair& pair, const Request& request, ibv_wc& done) {
  const uint32_t sender = done.imm_data;
  done.wc_flags &= ~(IBV_WC_WITH_IMM | IBV_WC_GRH);
  done.src_qp = sender & 0xffffff;
  if (ContextOf(pair.context).port().infiniband)
    done.slid = LidOf((sender & ~kGrhBit) >> kHostShift, PortOfNumber(done.src_qp));
  if ((sender & kGrhBit) != 0)
    done.wc_flags |= IBV_WC_GRH;
  else if (request.pointer != nullptr)
    std::memset(request.pointer, 0xa5, sizeof(ibv_grh));
  if (!profile().bnxt_faults) return;
  done.byte_len |= 100U << 16;  // a VLAN's tag
  done.src_qp &= 0x18ffff;
}

void CompleteReceive(const Pair& pair, const Request& request, ibv_wc& done) {
  done.wr_id = request.id;
  // That is how soft-RoCE reports a buffer that is too small.
  if (done.status == IBV_WC_LOC_QP_OP_ERR) done.status = IBV_WC_LOC_LEN_ERR;
  if (done.status != IBV_WC_SUCCESS) return;
  if (pair.scatters) Scatter(request, done.byte_len);
  if (pair.qp_type == IBV_QPT_UD)
    ShowDatagram(pair, request, done);
  else if (Has(kCorrupt) && done.byte_len >= kLeastCorrupted && request.pointer != nullptr)
    request.pointer[done.byte_len - 1] ^= 0x40;
}

// False if the program is not to see it, as when its queue pair is destroyed.
bool Show(const Completions& completions, ibv_wc& done) {
  const auto found = completions.pairs.find(done.qp_num);
  Pair* pair = found == completions.pairs.end() ? nullptr : found->second;
  done.src_qp = kGarbage;
  done.slid = done.pkey_index = static_cast<uint16_t>(kGarbage);
  if ((done.wr_id & kReceiveBit) == 0) {
    if (pair != nullptr) CompleteSend(*pair, done);
  } else if (const auto receive = receives.extract(done.wr_id)) {
    if (pair != nullptr) CompleteReceive(*pair, receive.mapped(), done);
    ReleaseReceive(receive.mapped());
    // To a port that is down nothing comes, and the program sees a datagram that it cannot use.
    if (pair != nullptr && pair->qp_type == IBV_QPT_UD && Has(kPortDown)) done.byte_len = 0;
  }
  if (pair == nullptr) return false;
  done.qp_num = pair->qp_num;
  if (done.status != IBV_WC_SUCCESS) {
    std::memcpy(&done.opcode, &kGarbage, sizeof kGarbage);
    done.byte_len = done.imm_data = done.wc_flags = kGarbage;
  } else if ((done.wc_flags & IBV_WC_WITH_IMM) == 0) {
    done.imm_data = kGarbage;
  }
  return true;
}

// It may return fewer than there are, but none only if there are none.
int Poll(ibv_cq* shown, int room, ibv_wc* done) {
  const Completions& completions = *static_cast<Completions*>(shown);
  const std::lock_guard lock(queues_mutex);
  for (;;) {
    const int asked = ++polls % 4 == 0 ? std::min(room, 1) : room;
    const int count = ibv_poll_cq(completions.real, asked, done);
    if (count <= 0) return count;
    int kept = 0;
    for (int i = 0; i < count; i++) {
      if (Show(completions, done[i])) done[kept++] = done[i];
    }
    if (kept > 0) return kept;
  }
}

int Arm(ibv_cq* shown, int solicited) { return ibv_req_notify_cq(static_cast<Completions*>(shown)->real, solicited); }

}  // namespace

const ibv_context_ops kOperations{.poll_cq = Poll,
                                  .req_notify_cq = Arm,
                                  .post_srq_recv = PostSharedReceive,
                                  .post_send = PostSend,
                                  .post_recv = PostReceive};

void AddLoad(Completions& completions, int requests) {
  completions.load += requests;
  Require(completions.load <= completions.cqe, 2, "more requests could complete than their completion queue holds");
}

void ForgetSends(Pair& pair) {
  static_cast<Completions*>(pair.send_cq)->load -= static_cast<int>(pair.sends.size());
  for (; !pair.sends.empty(); pair.sends.pop_back()) Release(pair.sends.back(), false);
}

void ForgetReceives(const ReceiveQueue& queue) {
  if (queue.posted == 0) return;
  std::erase_if(receives, [&](const auto& entry) {
    if (entry.second.queue == &queue) ReleaseReceive(entry.second);
    return entry.second.queue == &queue;
  });
}

}  // namespace strict
