// Usage: planted NAME
// Makes one mistake of the kind that hardware punishes. It ends with 0 if all went as the mistaken program expects, and
// with 1 and a word if not. The name `none` makes no mistake.
#include <infiniband/verbs.h>
#include <sys/resource.h>
#include <unistd.h>

#include <array>
#include <chrono>
#include <cstdio>
#include <cstdlib>
#include <cstring>
#include <functional>
#include <map>
#include <string>

namespace {

constexpr int kAccess = IBV_ACCESS_LOCAL_WRITE | IBV_ACCESS_REMOTE_WRITE | IBV_ACCESS_REMOTE_READ;
constexpr uint32_t kQueueKey = 7;
constexpr size_t kHalf = 256 << 10;

void Expect(bool holds, const char* otherwise) {
  if (holds) return;
  std::printf("%s\n", otherwise);
  std::exit(1);
}

template <typename T>
T* Made(T* object) {
  Expect(object != nullptr, "refused");
  return object;
}

// The first half is for sources, and the second for targets.
alignas(4096) std::array<char, 2 * kHalf> memory;

struct Options {
  uint32_t depth = 16, inline_bytes = 0;
  int entries = 64;
  bool shared = false;
};

struct Rig {
  explicit Rig(const Options& given = {}, int device = -1) : options(given) {
    ibv_device** devices = Made(ibv_get_device_list(nullptr));
    // The profiles that have several devices have the usual one third.
    context = Made(ibv_open_device(devices[device >= 0 ? device : devices[1] == nullptr ? 0 : 2]));
    ibv_query_port(context, 1, &port);
    for (ibv_gid each{}; ibv_query_gid(context, 1, gid_index, &each) == 0 && !IsInfiniband() && each.raw[12] != 192 &&
                         each.raw[12] != 203;)
      gid_index++;
    domain = Made(ibv_alloc_pd(context));
    channel = Made(ibv_create_comp_channel(context));
    cq = Made(ibv_create_cq(context, options.entries, nullptr, channel, 0));
    region = Made(ibv_reg_mr(domain, memory.data(), memory.size(), kAccess));
    ibv_srq_init_attr wanted{.attr = {4, 1}};
    if (options.shared) srq = Made(ibv_create_srq(domain, &wanted));
    memory.fill(0);
    std::memset(memory.data(), 1, kHalf);
  }

  bool IsInfiniband() const { return port.link_layer == IBV_LINK_LAYER_INFINIBAND; }

  ibv_ah_attr Route() const {
    ibv_ah_attr route{
        .grh = {.sgid_index = gid_index, .hop_limit = 1}, .dlid = port.lid, .is_global = 1, .port_num = 1};
    ibv_query_gid(context, 1, gid_index, &route.grh.dgid);
    return route;
  }

  ibv_qp* Create(ibv_qp_type type = IBV_QPT_RC) const {
    ibv_qp_init_attr wanted{nullptr, cq, cq, srq, {options.depth, options.depth, 1, 1, options.inline_bytes}, type};
    ibv_qp* pair = Made(ibv_create_qp(domain, &wanted));
    ibv_qp_attr next{.qp_state = IBV_QPS_INIT,
                     .qkey = kQueueKey,
                     .qp_access_flags = kAccess | IBV_ACCESS_REMOTE_ATOMIC,
                     .pkey_index = static_cast<uint16_t>(IsInfiniband() ? pkey_index : 0),
                     .port_num = 1};
    Modify(pair, next, IBV_QP_PORT | IBV_QP_PKEY_INDEX | (type == IBV_QPT_RC ? IBV_QP_ACCESS_FLAGS : IBV_QP_QKEY));
    if (type == IBV_QPT_RC) return pair;
    Modify(pair, {IBV_QPS_RTR}, 0);
    Modify(pair, {IBV_QPS_RTS}, IBV_QP_SQ_PSN);
    return pair;
  }

  static void Modify(ibv_qp* pair, ibv_qp_attr next, int mask) {
    Expect(ibv_modify_qp(pair, &next, IBV_QP_STATE | mask) == 0, "refused");
  }

  void Connect(ibv_qp* pair, uint32_t peer, const ibv_ah_attr& route) const {
    const ibv_qp_attr ready{.qp_state = IBV_QPS_RTR,
                            .path_mtu = mtu,
                            .dest_qp_num = peer,
                            .ah_attr = route,
                            .max_dest_rd_atomic = reads,
                            .min_rnr_timer = 12};
    Modify(pair, ready,
           IBV_QP_AV | IBV_QP_PATH_MTU | IBV_QP_DEST_QPN | IBV_QP_RQ_PSN | IBV_QP_MAX_DEST_RD_ATOMIC |
               IBV_QP_MIN_RNR_TIMER);
    const ibv_qp_attr sending{.qp_state = IBV_QPS_RTS,
                              .max_rd_atomic = reads,
                              .min_rnr_timer = 12,
                              .timeout = 14,
                              .retry_cnt = 3,
                              .rnr_retry = 7};
    Modify(pair, sending,
           IBV_QP_SQ_PSN | IBV_QP_TIMEOUT | IBV_QP_RETRY_CNT | IBV_QP_RNR_RETRY | IBV_QP_MAX_QP_RD_ATOMIC | extra_mask);
  }

  Rig& Pair(const std::function<void(ibv_ah_attr&)>& spoil = [](ibv_ah_attr&) {}) {
    a = Create();
    b = Create();
    ibv_ah_attr route = Route();
    Connect(b, a->qp_num, route);
    spoil(route);
    Connect(a, b->qp_num, route);
    return *this;
  }

  ibv_sge Part(size_t offset, uint32_t bytes) const {
    return {reinterpret_cast<uint64_t>(&memory[offset]), bytes, region->lkey};
  }

  void Post(ibv_wr_opcode opcode, ibv_sge part, unsigned flags = IBV_SEND_SIGNALED) const {
    ibv_send_wr work{.sg_list = &part, .num_sge = 1, .opcode = opcode, .send_flags = flags};
    const uint64_t far = Part(opcode == IBV_WR_RDMA_READ ? 0 : kHalf, 0).addr;
    if (handle != nullptr)
      work.wr.ud = {handle, b->qp_num, kQueueKey};
    else if (opcode == IBV_WR_ATOMIC_FETCH_AND_ADD)
      work.wr.atomic = {far, 1, 0, region->rkey};
    else
      work.wr.rdma = {far, region->rkey};
    ibv_send_wr* refused = nullptr;
    Expect(ibv_post_send(a, &work, &refused) == 0, "refused");
  }

  void Write(uint32_t bytes = 8, unsigned flags = IBV_SEND_SIGNALED) const {
    Post(IBV_WR_RDMA_WRITE, Part(0, bytes), flags);
  }

  void Receive() const {
    ibv_sge part = Part(kHalf, 256);
    ibv_recv_wr work{1, nullptr, &part, 1}, *refused = nullptr;
    Expect((srq == nullptr ? ibv_post_recv(b, &work, &refused) : ibv_post_srq_recv(srq, &work, &refused)) == 0,
           "refused");
  }

  ibv_wc Next() const {
    ibv_wc done{};
    const auto deadline = std::chrono::steady_clock::now() + std::chrono::seconds(3);
    while (ibv_poll_cq(cq, 1, &done) == 0)
      Expect(std::chrono::steady_clock::now() < deadline && usleep(1000) == 0, "no completion");
    return done;
  }

  ibv_wc Finish() const {
    const ibv_wc done = Next();
    Expect(done.status == IBV_WC_SUCCESS, "failed");
    return done;
  }

  // Gives the completion of its receive.
  ibv_wc Datagram() {
    a = Create(IBV_QPT_UD);
    b = Create(IBV_QPT_UD);
    ibv_ah_attr route = Route();
    route.is_global = !IsInfiniband();
    handle = Made(ibv_create_ah(domain, &route));
    Receive();
    Post(IBV_WR_SEND, Part(0, 8));
    const ibv_wc one = Finish(), other = Finish();
    return one.wr_id == 1 ? one : other;
  }

  Options options;
  ibv_context* context;
  ibv_port_attr port{};
  uint8_t gid_index = 0, reads = 4;
  int pkey_index = 1, extra_mask = 0;
  ibv_mtu mtu = IBV_MTU_1024;
  ibv_pd* domain;
  ibv_comp_channel* channel;
  ibv_cq* cq;
  ibv_mr* region;
  ibv_srq* srq = nullptr;
  ibv_ah* handle = nullptr;
  ibv_qp *a = nullptr, *b = nullptr;
};

// Long enough for soft-RoCE to finish what is posted.
void Linger() { usleep(100'000); }

ibv_mr* RegisterAt(const Rig& rig, uint64_t shift) {
  return Made(ibv_reg_mr_iova(rig.domain, memory.data(), memory.size(),
                              reinterpret_cast<uint64_t>(memory.data()) + shift, kAccess));
}

const std::map<std::string, void (*)()> kMistakes{
    {"none",
     [] {
       Rig rig;
       rig.Pair().Write(1000);
       rig.Finish();
       rig.Post(IBV_WR_RDMA_READ, rig.Part(kHalf + 2000, 8));
       rig.Finish();
       Expect(memory[kHalf + 999] == 1 && memory[kHalf + 2007] == 1, "wrong data");
     }},
    {"never-signals",
     [] {
       Rig rig({.depth = 4});
       rig.Pair();
       for (int i = 0; i < 6; i++, Linger()) rig.Write(8, 0);
     }},
    {"small-cq",
     [] {
       Rig rig({.entries = 2});
       rig.Pair();
       for (int i = 0; i < 3; i++) rig.Receive();
     }},
    {"too-many-receives",
     [] {
       Rig rig({.depth = 4});
       rig.Pair();
       for (int i = 0; i < 5; i++) rig.Receive();
     }},
    {"address-is-no-pointer",
     [] {
       Rig rig;
       ibv_sge part = rig.Part(kHalf, 8);
       part = {part.addr + (1ULL << 50), 8, RegisterAt(rig, 1ULL << 50)->lkey};
       rig.Pair().Post(IBV_WR_RDMA_READ, part);
       rig.Finish();
     }},
    {"reads-before-polling",
     [] {
       Rig rig;
       rig.Pair().Post(IBV_WR_RDMA_READ, rig.Part(kHalf, 4));
       Linger();
       Expect(memory[kHalf] == 1, "wrong data");
     }},
    {"reuses-source",
     [] {
       Rig rig;
       rig.Pair().Write();
       memory[0] = 2;
       rig.Finish();
     }},
    {"keeps-using-sink",
     [] {
       Rig rig;
       rig.Pair().Post(IBV_WR_SEND, rig.Part(0, 8));  // it has no receive, and holds the read back
       rig.Post(IBV_WR_RDMA_READ, rig.Part(kHalf, 1000));
       Expect(memory[kHalf] == 0, "wrong data");
     }},
    {"assumes-inline", [] { Rig({.inline_bytes = 256}).Pair().Write(200, IBV_SEND_INLINE); }},
    {"empty-sge", [] { Rig().Pair().Write(0); }},
    {"trusts-inline",
     [] {
       Rig rig({.inline_bytes = 64});
       rig.Pair().Write(8, IBV_SEND_INLINE | IBV_SEND_SIGNALED);
       rig.Finish();
       Expect(memory[kHalf + 7] == 1, "wrong data");
     }},
    {"trusts-length-of-write",
     [] {
       Rig rig;
       rig.Pair().Write();
       Expect(rig.Finish().byte_len == 8, "wrong field");
     }},
    {"trusts-datagram-length", [] { Expect(Rig().Datagram().byte_len == 48, "wrong field"); }},
    {"trusts-source-number",
     [] {
       Rig rig;
       const uint32_t source = rig.Datagram().src_qp;
       Expect(source == rig.a->qp_num, "wrong field");
     }},
    {"polls-once",
     [] {
       Rig rig;
       rig.Pair();
       for (int round = 0; round < 4; round++) {
         for (int i = 0; i < 2; i++) rig.Write();
         Linger();
         std::array<ibv_wc, 2> done;
         Expect(ibv_poll_cq(rig.cq, 2, done.data()) == 2, "short poll");
       }
     }},
    {"polls-after-destroying",
     [] {
       Rig rig;
       rig.Pair().Write();
       Linger();
       ibv_destroy_qp(rig.a);
       rig.Finish();
     }},
    {"trusts-stale-key",
     [] {
       const Rig rig;
       const uint32_t key = rig.region->rkey;
       ibv_dereg_mr(rig.region);
       Expect(RegisterAt(rig, 0)->rkey != key, "reused");
     }},
    {"trusts-stale-number",
     [] {
       const Rig rig;
       ibv_qp* pair = rig.Create();
       const uint32_t number = pair->qp_num;
       ibv_destroy_qp(pair);
       Expect(rig.Create()->qp_num != number, "reused");
     }},
    {"short-number", [] { Expect(Rig().Create()->qp_num <= 0xffff, "wrong field"); }},
    {"deregisters-early",
     [] {
       Rig rig;
       rig.Pair().Write();
       Linger();
       ibv_dereg_mr(rig.region);
     }},
    {"overruns-region",
     [] {
       Rig rig;
       rig.Pair().Post(IBV_WR_RDMA_WRITE, rig.Part(memory.size() - 4, 8));
     }},
    {"shifted-iova", [] { RegisterAt(Rig(), 2 << 20); }},
    {"needs-srq", [] { Rig({.shared = true}); }},
    {"needs-atomics",
     [] {
       Rig rig;
       rig.Pair().Post(IBV_WR_ATOMIC_FETCH_AND_ADD, rig.Part(0, 8));
     }},
    {"many-reads",
     [] {
       Rig rig;
       rig.reads = 64;
       rig.Pair();
     }},
    {"long-message", [] { Rig().Pair().Write(kHalf); }},
    {"large-mtu",
     [] {
       Rig rig;
       rig.mtu = IBV_MTU_4096;
       rig.Pair();
     }},
    {"deepest-queue", [] { Rig({.depth = 32768}).Create(); }},
    {"ignores-memlock",
     [] {
       const rlimit limit{1 << 20, 1 << 20};
       Expect(setrlimit(RLIMIT_MEMLOCK, &limit) == 0 && setuid(65534) == 0, "not root");
       Rig({.depth = 4096}).Create();
     }},
    {"wrong-lid",
     [] {
       Rig rig;
       rig.Pair([](ibv_ah_attr& route) { route.dlid += 100; }).Write();
       rig.Finish();
     }},
    {"limited-partition",
     [] {
       Rig rig;
       rig.pkey_index = 0;
       rig.Pair().Write();
       rig.Finish();
     }},
    {"no-grh", [] { Rig().Datagram(); }},
    {"reads-absent-grh",
     [] {
       Rig().Datagram();
       Expect(memory[kHalf + 20] == 0x45, "wrong data");  // the start of an IPv4 header
     }},
    {"takes-first-device",
     [] {
       Rig first({}, 0), usual;
       first.a = first.Create();
       ibv_ah_attr route = first.Route();
       route.grh.dgid = usual.Route().grh.dgid;
       first.Connect(first.a, usual.Create()->qp_num, route);
     }},
    {"extra-attribute",
     [] {
       Rig rig;
       rig.extra_mask = IBV_QP_MIN_RNR_TIMER;
       rig.Pair();
     }},
    {"sends-before-rts",
     [] {
       Rig rig;
       rig.a = rig.Create();
       rig.Write();
     }},
    {"destroys-handle-early",
     [] {
       Rig rig;
       rig.Datagram();
       rig.Post(IBV_WR_SEND, rig.Part(0, 8));
       Linger();
       ibv_destroy_ah(rig.handle);
     }},
    {"never-acknowledges",
     [] {
       Rig rig;
       ibv_req_notify_cq(rig.cq, 0);
       rig.Pair().Write();
       void* unused = nullptr;
       ibv_get_cq_event(rig.channel, &rig.cq, &unused);
       for (ibv_qp* pair : {rig.a, rig.b}) ibv_destroy_qp(pair);
       alarm(3);
       ibv_destroy_cq(rig.cq);
     }},
    {"trusts-datagrams", [] { Rig().Datagram(); }},
    {"sends-without-credit",
     [] {
       Rig rig({.shared = true});
       rig.Pair().Post(IBV_WR_SEND, rig.Part(0, 8));
       Linger();
       rig.Receive();
       rig.Finish();
     }},
};

}  // namespace

int main(int count, char** words) {
  Expect(count == 2 && kMistakes.contains(words[1]), "no such mistake");
  kMistakes.at(words[1])();
}
