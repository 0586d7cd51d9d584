#include "core/control_sockets.h"

#include <poll.h>
#include <sys/epoll.h>
#include <sys/socket.h>
#include <sys/un.h>

#include <array>
#include <string>
#include <vector>

#include "common/errors.h"
#include "common/values.h"

namespace prereg {
namespace {

constexpr int kSocketFlags = SOCK_NONBLOCK | SOCK_CLOEXEC;

// Runs bind or connect on a new socket.
Descriptor Open(const Napi::Value& name, const char* verb, int (*call)(int, const sockaddr*, socklen_t)) {
  sockaddr_un address{AF_UNIX, {}};
  const size_t length = name.As<Napi::String>().Utf8Value().copy(address.sun_path + 1, sizeof address.sun_path - 1);
  Descriptor opened = CheckDescriptor(name.Env(), "socket", socket(AF_UNIX, SOCK_SEQPACKET | kSocketFlags, 0));
  const auto size = static_cast<socklen_t>(offsetof(sockaddr_un, sun_path) + 1 + length);
  Check(name.Env(), verb, call(opened.get(), reinterpret_cast<sockaddr*>(&address), size));
  return opened;
}

// A process in another PID namespace shows as 0.
bool IsOurs(const Descriptor& socket, pid_t expected) {
  ucred peer{};
  socklen_t size = sizeof peer;
  return getsockopt(socket.get(), SOL_SOCKET, SO_PEERCRED, &peer, &size) == 0 && peer.uid == geteuid() &&
         (expected == 0 || peer.pid == 0 || peer.pid == expected);
}

// A message with room for one descriptor.
struct Message {
  explicit Message(std::span<std::byte> bytes) : part{bytes.data(), bytes.size()} {
    header.msg_iov = &part;
    header.msg_iovlen = 1;
    header.msg_control = control.data();
    header.msg_controllen = CMSG_LEN(sizeof(int));
  }

  iovec part;
  alignas(cmsghdr) std::array<char, CMSG_SPACE(sizeof(int))> control{};
  msghdr header{};
};

}  // namespace

Napi::Function ControlSockets::Define(Napi::Env env) {
  return DefineClass(env, "ControlSockets",
                     {
                         InstanceMethod<&ControlSockets::Connect>("connect"),
                         InstanceMethod<&ControlSockets::Accept>("accept"),
                         InstanceMethod<&ControlSockets::Ready>("ready"),
                         InstanceMethod<&ControlSockets::Send>("send"),
                         InstanceMethod<&ControlSockets::Peek>("peek"),
                         InstanceMethod<&ControlSockets::Consume>("consume"),
                         InstanceMethod<&ControlSockets::ReceivedFd>("receivedFd"),
                         InstanceMethod<&ControlSockets::Disconnect>("disconnect"),
                         InstanceMethod<&ControlSockets::Close>("close"),
                     });
}

ControlSockets::ControlSockets(const Napi::CallbackInfo& info) : ObjectWrap(info) {
  poller_ = CheckDescriptor(info.Env(), "epoll_create1", epoll_create1(EPOLL_CLOEXEC));
  listener_ = Open(info[0], "bind", bind);
  Check(info.Env(), "listen", listen(listener_.get(), SOMAXCONN));
  epoll_event event{EPOLLIN | EPOLLET, {.u32 = 0}};
  Check(info.Env(), "epoll_ctl", epoll_ctl(poller_.get(), EPOLL_CTL_ADD, listener_.get(), &event));
  spare_ = Duplicate(info.Env(), listener_.get());
  info.This().As<Napi::Object>().Set("fd", poller_.get());
}

uint32_t ControlSockets::Add(Napi::Env env, Descriptor socket) {
  epoll_event event{EPOLLIN | EPOLLET, {.u32 = ++ids_}};
  Check(env, "epoll_ctl", epoll_ctl(poller_.get(), EPOLL_CTL_ADD, socket.get(), &event));
  sockets_.emplace(ids_, std::move(socket));
  return ids_;
}

int ControlSockets::Fd(const Napi::Value& id) const {
  const auto found = sockets_.find(ToUnsigned<uint32_t>(id));
  return found == sockets_.end() ? -1 : found->second.get();
}

// Takes (name, pid). Anybody can take a name that has become free, so the listener has to be the process that we mean.
Napi::Value ControlSockets::Connect(const Napi::CallbackInfo& info) {
  Descriptor socket = Open(info[0], "connect", connect);
  if (!IsOurs(socket, ToUnsigned<pid_t>(info[1]))) ThrowErrno(info.Env(), "connect", EACCES);
  return Napi::Number::New(info.Env(), Add(info.Env(), std::move(socket)));
}

// Accepts all connections. At the limit of descriptors accept fails even if nobody calls, so it asks first.
void ControlSockets::Accept(const Napi::CallbackInfo& info) {
  for (pollfd caller{listener_.get(), POLLIN, 0}; poll(&caller, 1, 0) > 0;) {
    Descriptor socket(accept4(listener_.get(), nullptr, nullptr, kSocketFlags));
    if (!socket && errno != EAGAIN && errno != ECONNABORTED && errno != EINTR) ThrowErrno(info.Env(), "accept");
    if (socket && IsOurs(socket, 0)) Add(info.Env(), std::move(socket));
  }
}

// Returns the sockets that have had a message or have ended since the last call, and 0 if there has been a caller.
Napi::Value ControlSockets::Ready(const Napi::CallbackInfo& info) {
  std::vector<epoll_event> events(sockets_.size() + 1);
  const int count = epoll_wait(poller_.get(), events.data(), static_cast<int>(events.size()), 0);
  Napi::Array ids = Napi::Array::New(info.Env());
  for (int i = 0; i < count; i++) ids.Set(i, uint32_t{events[i].data.u32});
  return ids;
}

// Takes (socket, bytes, descriptor or undefined). It returns false if the socket has ended, and throws for all else.
Napi::Value ControlSockets::Send(const Napi::CallbackInfo& info) {
  Message message(ToSpan(info[1]));
  if (info[2].IsUndefined()) {
    message.header.msg_controllen = 0;
  } else {
    const int fd = ToUnsigned<int>(info[2]);
    cmsghdr* rights = CMSG_FIRSTHDR(&message.header);
    rights->cmsg_len = CMSG_LEN(sizeof fd);
    rights->cmsg_level = SOL_SOCKET;
    rights->cmsg_type = SCM_RIGHTS;
    std::memcpy(CMSG_DATA(rights), &fd, sizeof fd);
  }
  const bool sent = sendmsg(Fd(info[0]), &message.header, MSG_NOSIGNAL) > 0;
  if (!sent && errno != EPIPE && errno != ECONNRESET && errno != EBADF) ThrowErrno(info.Env(), "sendmsg");
  return Napi::Boolean::New(info.Env(), sent);
}

// Takes (socket, buffer). Returns the next message's size, 0 at the socket's end, or -1 if there is none yet. The
// message stays until it is consumed, since the kernel would drop a descriptor for which we have no room.
Napi::Value ControlSockets::Peek(const Napi::CallbackInfo& info) {
  Message message(ToSpan(info[1]));
  const auto peek = [&] {
    message.header.msg_controllen = CMSG_LEN(sizeof(int));
    return recvmsg(Fd(info[0]), &message.header, MSG_CMSG_CLOEXEC | MSG_PEEK);
  };
  const auto lacks_room = [&] {
    return (message.header.msg_flags & MSG_CTRUNC) != 0 && CMSG_FIRSTHDR(&message.header) == nullptr;
  };
  received_ = Descriptor();
  ssize_t bytes = peek();
  // A peer that ends with our messages unread causes this once, ahead of those that it has sent.
  if (bytes < 0 && errno == ECONNRESET) bytes = peek();
  if (bytes > 0 && lacks_room()) {
    spare_ = Descriptor();
    bytes = peek();
  }
  if (bytes > 0 && lacks_room()) ThrowErrno(info.Env(), "recvmsg", EMFILE);
  if (bytes < 0 && errno == ENOMEM) ThrowErrno(info.Env(), "recvmsg");
  if (bytes < 0) return Napi::Number::New(info.Env(), errno == EAGAIN ? -1 : 0);
  if (const cmsghdr* rights = CMSG_FIRSTHDR(&message.header); rights != nullptr && rights->cmsg_type == SCM_RIGHTS) {
    int fd = -1;
    std::memcpy(&fd, CMSG_DATA(rights), sizeof fd);
    received_ = Descriptor(fd);
  }
  return Napi::Number::New(info.Env(), static_cast<double>(bytes));
}

// Good until the message is consumed, and -1 if the message had none.
Napi::Value ControlSockets::ReceivedFd(const Napi::CallbackInfo& info) {
  return Napi::Number::New(info.Env(), received_.get());
}

void ControlSockets::Consume(const Napi::CallbackInfo& info) {
  char unused = 0;
  if (recv(Fd(info[0]), &unused, 1, 0) < 0 && errno == ECONNRESET) recv(Fd(info[0]), &unused, 1, 0);
  received_ = Descriptor();
  if (!spare_) spare_ = Descriptor(fcntl(listener_.get(), F_DUPFD_CLOEXEC, STDERR_FILENO + 1));
}

// A child between its fork and its exec shares the socket, and would keep it in the poller and open at the other end.
void ControlSockets::Disconnect(const Napi::CallbackInfo& info) {
  epoll_ctl(poller_.get(), EPOLL_CTL_DEL, Fd(info[0]), nullptr);
  shutdown(Fd(info[0]), SHUT_RDWR);
  sockets_.erase(ToUnsigned<uint32_t>(info[0]));
}

void ControlSockets::Close(const Napi::CallbackInfo&) {
  sockets_.clear();
  received_ = Descriptor();
  spare_ = Descriptor();
  listener_ = Descriptor();
  poller_ = Descriptor();
}

}  // namespace prereg
