#include "core/tcp_sockets.h"

#include <arpa/inet.h>
#include <linux/sock_diag.h>
#include <netinet/in.h>
#include <netinet/tcp.h>
#include <poll.h>
#include <sys/epoll.h>
#include <sys/socket.h>

#include <algorithm>
#include <array>
#include <cstddef>
#include <cstdint>
#include <cstring>
#include <string>
#include <unordered_map>

#include "common/descriptor.h"
#include "common/errors.h"
#include "common/values.h"

namespace prereg {
namespace {

// The start of the kernel's tcp_info. glibc's ends before segs_in, and linux/tcp.h clashes with the header that libuv
// includes.
struct TcpInfo {
  uint8_t state;
  uint8_t congestion_state;
  uint8_t retransmits;
  std::array<uint8_t, 137> others;
  uint32_t segs_in;
};
static_assert(offsetof(TcpInfo, segs_in) == 140);

constexpr int kTcpFlags = SOCK_NONBLOCK | SOCK_CLOEXEC;
constexpr size_t kMaxEvents = 64;

struct IpAddress {
  IpAddress() = default;

  IpAddress(const Napi::Value& host, const Napi::Value& port) {
    const std::string text = host.As<Napi::String>();
    if (inet_pton(AF_INET, text.c_str(), &v4().sin_addr) == 1) {
      storage.ss_family = AF_INET;
      size = sizeof(sockaddr_in);
    } else if (inet_pton(AF_INET6, text.c_str(), &v6().sin6_addr) == 1) {
      storage.ss_family = AF_INET6;
      size = sizeof(sockaddr_in6);
    } else {
      ThrowErrno(host.Env(), "inet_pton", EAFNOSUPPORT);
    }
    // Both families have it in the same place.
    v4().sin_port = htons(ToUnsigned<uint16_t>(port));
  }

  static IpAddress Of(int fd) {
    IpAddress own;
    getsockname(fd, own.get(), &own.size);
    return own;
  }

  sockaddr* get() { return reinterpret_cast<sockaddr*>(&storage); }
  sockaddr_in& v4() { return reinterpret_cast<sockaddr_in&>(storage); }
  sockaddr_in6& v6() { return reinterpret_cast<sockaddr_in6&>(storage); }

  sockaddr_storage storage{};
  socklen_t size = sizeof storage;
};

void SetOption(int fd, int level, int name, int value) { setsockopt(fd, level, name, &value, sizeof value); }

// Owns the sockets, so that they end with their worker. JavaScript names each by its descriptor.
class TcpSockets : public Napi::ObjectWrap<TcpSockets> {
 public:
  static Napi::Function Define(Napi::Env env) {
    return DefineClass(env, "TcpSockets",
                       {
                           InstanceMethod<&TcpSockets::Listen>("listen"),
                           InstanceMethod<&TcpSockets::PortOf>("portOf"),
                           InstanceMethod<&TcpSockets::Accept>("accept"),
                           InstanceMethod<&TcpSockets::Connect>("connect"),
                           InstanceMethod<&TcpSockets::Watch>("watch"),
                           InstanceMethod<&TcpSockets::SegmentsIn>("segmentsIn"),
                           InstanceMethod<&TcpSockets::Retransmits>("retransmits"),
                           InstanceMethod<&TcpSockets::Room>("room"),
                           InstanceMethod<&TcpSockets::Disconnect>("disconnect"),
                           InstanceMethod<&TcpSockets::Close>("close"),
                       });
  }

  // Takes the seconds between two keepalives, and how many may go unanswered.
  explicit TcpSockets(const Napi::CallbackInfo& info)
      : ObjectWrap(info),
        keepalive_seconds_(ToUnsigned<int>(info[0])),
        keepalives_(ToUnsigned<int>(info[1])),
        poller_(CheckDescriptor(info.Env(), "epoll_create1", epoll_create1(EPOLL_CLOEXEC))) {
    info.This().As<Napi::Object>().Set("fd", poller_.get());
  }

 private:
  static Descriptor Open(Napi::Env env, const IpAddress& address) {
    return CheckDescriptor(env, "socket", socket(address.storage.ss_family, SOCK_STREAM | kTcpFlags, 0));
  }

  Napi::Value Add(Napi::Env env, Descriptor socket) {
    const int fd = socket.get();
    SetOption(fd, IPPROTO_TCP, TCP_NODELAY, 1);
    SetOption(fd, IPPROTO_TCP, TCP_KEEPIDLE, keepalive_seconds_);
    SetOption(fd, IPPROTO_TCP, TCP_KEEPINTVL, keepalive_seconds_);
    SetOption(fd, IPPROTO_TCP, TCP_KEEPCNT, keepalives_);
    SetOption(fd, SOL_SOCKET, SO_KEEPALIVE, 1);
    epoll_event event{EPOLLIN, {.fd = fd}};
    Check(env, "epoll_ctl", epoll_ctl(poller_.get(), EPOLL_CTL_ADD, fd, &event));
    sockets_.emplace(fd, std::move(socket));
    return Napi::Number::New(env, fd);
  }

  int Fd(const Napi::Value& value) const {
    const int fd = ToUnsigned<int>(value);
    return sockets_.count(fd) > 0 ? fd : -1;
  }

  // Takes (host, port). The host `::` takes callers of both families.
  Napi::Value Listen(const Napi::CallbackInfo& info) {
    IpAddress address(info[0], info[1]);
    Descriptor socket = Open(info.Env(), address);
    SetOption(socket.get(), IPPROTO_IPV6, IPV6_V6ONLY, 0);
    // The connections of an earlier job keep a fixed port for a minute.
    if (address.v4().sin_port != 0) SetOption(socket.get(), SOL_SOCKET, SO_REUSEADDR, 1);
    Check(info.Env(), "bind", bind(socket.get(), address.get(), address.size));
    Check(info.Env(), "listen", listen(socket.get(), std::numeric_limits<uint16_t>::max()));
    return Add(info.Env(), std::move(socket));
  }

  Napi::Value PortOf(const Napi::CallbackInfo& info) {
    return Napi::Number::New(info.Env(), ntohs(IpAddress::Of(Fd(info[0])).v4().sin_port));
  }

  // Returns -1 if nobody calls. At the limit of descriptors accept fails even then, so it asks first.
  Napi::Value Accept(const Napi::CallbackInfo& info) {
    pollfd caller{Fd(info[0]), POLLIN, 0};
    if (poll(&caller, 1, 0) > 0) {
      Descriptor socket(accept4(caller.fd, nullptr, nullptr, kTcpFlags));
      if (socket) return Add(info.Env(), std::move(socket));
      // Any other error is that of one caller.
      if (errno == EMFILE || errno == ENFILE || errno == ENOMEM || errno == ENOBUFS) ThrowErrno(info.Env(), "accept");
    }
    return Napi::Number::New(info.Env(), -1);
  }

  // Takes (host, port). A failure that comes later is the result of the first read.
  Napi::Value Connect(const Napi::CallbackInfo& info) {
    IpAddress address(info[0], info[1]);
    Descriptor socket = Open(info.Env(), address);
    if (connect(socket.get(), address.get(), address.size) != 0 && errno != EINPROGRESS) {
      ThrowErrno(info.Env(), "connect");
    }
    // If nobody listens at a local port, the kernel may pick that very port for us, and connect the socket to itself.
    if (std::memcmp(IpAddress::Of(socket.get()).get(), address.get(), address.size) == 0) {
      ResetOnClose(socket.get());
      ThrowErrno(info.Env(), "connect", ECONNREFUSED);
    }
    return Add(info.Env(), std::move(socket));
  }

  // Takes (socket, for input, for room).
  void Watch(const Napi::CallbackInfo& info) {
    const int fd = Fd(info[0]);
    epoll_event event{(info[1].ToBoolean() ? EPOLLIN : 0U) | (info[2].ToBoolean() ? EPOLLOUT : 0U), {.fd = fd}};
    epoll_ctl(poller_.get(), EPOLL_CTL_MOD, fd, &event);
  }

  // It counts acknowledgements and keepalives too. It is -1 until the socket has connected, and 0 where the kernel
  // does not count.
  Napi::Value SegmentsIn(const Napi::CallbackInfo& info) {
    constexpr uint8_t kEstablished = 1;
    const TcpInfo state = StateOf(info[0]);
    return Napi::Number::New(info.Env(), state.state > kEstablished ? -1.0 : state.segs_in);
  }

  // How often the oldest segment that is not acknowledged has been sent again.
  Napi::Value Retransmits(const Napi::CallbackInfo& info) {
    return Napi::Number::New(info.Env(), StateOf(info[0]).retransmits);
  }

  TcpInfo StateOf(const Napi::Value& socket) const {
    TcpInfo state{};
    socklen_t size = sizeof state;
    getsockopt(Fd(socket), IPPROTO_TCP, TCP_INFO, &state, &size);
    return state;
  }

  // What is free of the send buffer, which also pays for the kernel's own records. It is 0 where the kernel does not
  // say.
  Napi::Value Room(const Napi::CallbackInfo& info) {
    std::array<uint32_t, SK_MEMINFO_VARS> memory{};
    socklen_t size = sizeof memory;
    getsockopt(Fd(info[0]), SOL_SOCKET, SO_MEMINFO, memory.data(), &size);
    const uint32_t limit = memory[SK_MEMINFO_SNDBUF];
    return Napi::Number::New(info.Env(), limit - std::min(limit, memory[SK_MEMINFO_WMEM_QUEUED]));
  }

  static void ResetOnClose(int fd) {
    const linger at_once{1, 0};
    setsockopt(fd, SOL_SOCKET, SO_LINGER, &at_once, sizeof at_once);
  }

  // Takes (socket, whether what was written is still to be delivered).
  void Disconnect(const Napi::CallbackInfo& info) {
    const int fd = Fd(info[0]);
    // A child between its fork and its exec shares the socket, and would keep it in the poller.
    epoll_ctl(poller_.get(), EPOLL_CTL_DEL, fd, nullptr);
    if (info[1].ToBoolean()) {
      // Closing a socket with unread input resets it. MSG_TRUNC drops the input without a copy.
      recv(fd, nullptr, std::numeric_limits<int>::max(), MSG_TRUNC);
    } else {
      ResetOnClose(fd);
    }
    sockets_.erase(fd);
  }

  void Close(const Napi::CallbackInfo&) {
    sockets_.clear();
    poller_ = Descriptor();
  }

  const int keepalive_seconds_, keepalives_;
  Descriptor poller_;
  std::unordered_map<int, Descriptor> sockets_;
};

// The rest is plain Node-API, with the numbers in a shared array, since every message pays for it.
struct SocketOperands {
  double fd, result;
  // The caller keeps these ranges valid.
  struct {
    double address, bytes;
  } parts[3];  // NOLINT(modernize-avoid-c-arrays)
  std::array<double, kMaxEvents> ready;
};

SocketOperands& OperandsOf(napi_env env, napi_callback_info info) {
  void* data = nullptr;
  napi_get_cb_info(env, info, nullptr, nullptr, nullptr, &data);
  return *static_cast<SocketOperands*>(data);
}

// The result is the bytes that were moved, which are 0 if the socket is not ready, or else a negative errno. The end of
// the input counts as EPIPE.
template <bool kWrites>
napi_value Transfer(napi_env env, napi_callback_info info) {
  SocketOperands& operands = OperandsOf(env, info);
  const int fd = static_cast<int>(operands.fd);
  std::array<iovec, 3> parts{};
  msghdr message{};
  message.msg_iov = parts.data();
  for (const auto& [address, bytes] : operands.parts) {
    if (bytes > 0) parts[message.msg_iovlen++] = {PointerTo(address), static_cast<size_t>(bytes)};
  }
  ssize_t moved = 0;
  if (message.msg_iovlen > 1) {
    moved = kWrites ? sendmsg(fd, &message, MSG_NOSIGNAL) : recvmsg(fd, &message, 0);
  } else {
    const auto& [base, bytes] = parts[0];
    moved = kWrites ? send(fd, base, bytes, MSG_NOSIGNAL) : recv(fd, base, bytes, 0);
  }
  if (moved > 0) {
    operands.result = static_cast<double>(moved);
  } else if (moved == 0) {
    operands.result = kWrites ? 0 : -EPIPE;
  } else {
    operands.result = errno == EAGAIN || errno == EINTR || errno == ENOMEM || errno == ENOBUFS ? 0 : -errno;
  }
  return nullptr;
}

// Takes a poller as its descriptor. The result is how many sockets it has left in `ready`.
napi_value FindReady(napi_env env, napi_callback_info info) {
  SocketOperands& operands = OperandsOf(env, info);
  std::array<epoll_event, kMaxEvents> events;
  const int count = epoll_wait(static_cast<int>(operands.fd), events.data(), kMaxEvents, 0);
  for (int i = 0; i < count; i++) operands.ready[i] = events[i].data.fd;
  operands.result = count;
  return nullptr;
}

}  // namespace

void ExportTcpSockets(Napi::Env env, Napi::Object exports) {
  void* operands = ExportOperands<SocketOperands>(exports, "socketOperands");
  ExportPlainFunction(exports, "readSocket", Transfer<false>, operands);
  ExportPlainFunction(exports, "writeSocket", Transfer<true>, operands);
  ExportPlainFunction(exports, "findReadySockets", FindReady, operands);
  exports.Set("TcpSockets", TcpSockets::Define(env));
}

}  // namespace prereg
