#include "verbs/datagram_port.h"

#include <endian.h>
#include <poll.h>
#include <sys/eventfd.h>

#include <atomic>
#include <chrono>
#include <cstring>
#include <deque>
#include <thread>
#include <unordered_map>
#include <vector>

#include "common/descriptor.h"
#include "common/values.h"
#include "verbs/datagram_socket.h"
#include "verbs/route.h"

namespace prereg {
namespace {

using Clock = std::chrono::steady_clock;
using Token = std::array<std::byte, 8>;

// How every datagram of lib/mpi/transport/verbs/ud-qp.ts begins.
struct Header {
  Token recipient, sender;
  uint32_t rank;
  uint8_t kind, version;
  uint16_t lid;
  std::array<uint8_t, sizeof(ibv_gid)> gid;
  uint32_t queue_pair;
};

constexpr uint8_t kProbe = 0;
constexpr uint8_t kAlive = 1;
// Datagrams that wait for JavaScript. Any more are dropped, and their senders try again.
constexpr size_t kMaxQueued = 1024;

Descriptor MakeEvent(Napi::Env env) { return CheckDescriptor(env, "eventfd", eventfd(0, EFD_CLOEXEC | EFD_NONBLOCK)); }

Token ToToken(const Napi::Value& value) {
  const std::span<std::byte> bytes = ToSpan(value);
  Token token;
  if (bytes.size() != token.size()) throw Napi::RangeError::New(value.Env(), "a token has 8 bytes");
  std::copy(bytes.begin(), bytes.end(), token.begin());
  return token;
}

}  // namespace

class DatagramPort::Listener {
 public:
  Listener(const std::shared_ptr<Domain>& domain, const Napi::Object& shape, uint32_t& has_news)
      : route_(ToRoute(shape.Get("route"))),
        token_(ToToken(shape.Get("token"))),
        rank_(ToUnsigned<uint32_t>(shape.Get("rank"))),
        size_(ToUnsigned<uint32_t>(shape.Get("size"))),
        socket_(shape.Env(), domain, route_.port_num, ToUnsigned<uint16_t>(shape.Get("pkeyIndex")),
                ToUnsigned<uint16_t>(shape.Get("receives"))),
        readable_(MakeEvent(shape.Env())),
        stop_(MakeEvent(shape.Env())),
        has_news_(has_news),
        thread_([this] { Run(); }) {}
  Listener(const Listener&) = delete;

  ~Listener() {
    eventfd_write(stop_.get(), 1);
    thread_.join();
  }

  DatagramSocket& socket() { return socket_; }
  int fd() const { return readable_.get(); }

  // Empty if none waits.
  std::vector<std::byte> Take() {
    if (has_news_ == 0) return {};
    const std::lock_guard lock(mutex_);
    std::vector<std::byte> datagram = std::move(queue_.front());
    queue_.pop_front();
    if (queue_.empty()) {
      eventfd_t unused = 0;
      eventfd_read(fd(), &unused);
      has_news_ = 0;
    }
    return datagram;
  }

  double SilentMs(uint32_t rank) {
    const std::lock_guard lock(mutex_);
    const auto found = heard_.find(rank);
    if (found == heard_.end()) return std::numeric_limits<double>::infinity();
    return std::chrono::duration<double, std::milli>(Clock::now() - found->second).count();
  }

 private:
  void Run() {
    std::array<pollfd, 2> watched{{{stop_.get(), POLLIN, 0}, {socket_.fd(), POLLIN, 0}}};
    for (bool more = false;;) {
      if (poll(watched.data(), watched.size(), more ? 0 : -1) < 0) continue;
      // Anything but input means that the device is gone.
      if (watched[0].revents != 0 || (watched[1].revents & ~POLLIN) != 0) return;
      try {
        more = socket_.Receive(
            [this](std::span<const std::byte> datagram, const ibv_wc& from) { Handle(datagram, from); });
      } catch (const std::bad_alloc&) {
        return;  // to its peers, this rank is dead now
      }
    }
  }

  void Handle(std::span<const std::byte> datagram, const ibv_wc& from) {
    Header header{};
    if (datagram.size() < sizeof header) return;
    std::memcpy(&header, datagram.data(), sizeof header);
    if (header.recipient != token_ || le32toh(header.rank) >= size_) return;
    if (header.kind == kProbe) Answer(header, from);

    const std::lock_guard lock(mutex_);
    heard_[le32toh(header.rank)] = Clock::now();
    if (header.kind == kProbe || header.kind == kAlive || queue_.size() == kMaxQueued) return;
    queue_.emplace_back(datagram.begin(), datagram.end());
    if (has_news_.exchange(1) == 0) eventfd_write(fd(), 1);
  }

  void Answer(const Header& probe, const ibv_wc& from) {
    ibv_ah_attr route = route_;
    if (route.dlid != 0) {  // InfiniBand
      route.dlid = from.slid;
      route.is_global = (from.wc_flags & IBV_WC_GRH) != 0;
    }
    std::copy(probe.gid.begin(), probe.gid.end(), route.grh.dgid.raw);
    const Header answer{probe.sender, token_, htole32(rank_), kAlive, probe.version, 0, {}, 0};
    // Not to the completion's src_qp, of which bnxt_re loses the top byte.
    socket_.Send(route, le32toh(probe.queue_pair), std::as_bytes(std::span(&answer, 1)));
  }

  const ibv_ah_attr route_;  // to ourselves: the template for the routes of answers
  const Token token_;
  const uint32_t rank_, size_;
  DatagramSocket socket_;
  Descriptor readable_, stop_;

  std::mutex mutex_;
  std::deque<std::vector<std::byte>> queue_;
  std::unordered_map<uint32_t, Clock::time_point> heard_;
  std::atomic_ref<uint32_t> has_news_;  // in an array that JavaScript reads
  std::thread thread_;                  // last, so that it starts when all else is there
};

Napi::Function DatagramPort::Define(Napi::Env env) {
  return DefineClass(env, "DatagramPort",
                     {
                         InstanceMethod<&DatagramPort::Send>("send"),
                         InstanceMethod<&DatagramPort::Take>("take"),
                         InstanceMethod<&DatagramPort::SilentMs>("silentMs"),
                         InstanceMethod<&DatagramPort::Close>("close"),
                     });
}

DatagramPort::DatagramPort(const Napi::CallbackInfo& info)
    : ObjectWrap(info),
      has_news_(Napi::Persistent(Napi::Uint32Array::New(info.Env(), 1))),
      listener_(std::make_unique<Listener>(ToWrapper<Context>(info[0]).domain(), info[1].As<Napi::Object>(),
                                           *has_news_.Value().Data())) {
  Napi::Object self = info.This().As<Napi::Object>();
  self.Set("number", listener_->socket().number());
  self.Set("fd", listener_->fd());
  self.Set("hasNews", has_news_.Value());
}

DatagramPort::~DatagramPort() = default;

DatagramPort::Listener& DatagramPort::listener() const { return *RequireOpen(Env(), listener_); }

// Takes (route, queuePair, datagram).
void DatagramPort::Send(const Napi::CallbackInfo& info) {
  const ibv_ah_attr route = ToRoute(info[0]);
  Check(info.Env(), "sending a datagram",
        listener().socket().Send(route, ToUnsigned<uint32_t>(info[1]), ToSpan(info[2])));
}

Napi::Value DatagramPort::Take(const Napi::CallbackInfo& info) {
  const std::vector<std::byte> datagram = listener().Take();
  if (datagram.empty()) return info.Env().Undefined();
  return Napi::Buffer<std::byte>::Copy(info.Env(), datagram.data(), datagram.size());
}

Napi::Value DatagramPort::SilentMs(const Napi::CallbackInfo& info) {
  return Napi::Number::New(info.Env(), listener().SilentMs(ToUnsigned<uint32_t>(info[0])));
}

void DatagramPort::Close(const Napi::CallbackInfo&) { listener_.reset(); }

}  // namespace prereg
