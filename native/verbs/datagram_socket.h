#pragma once

#include <infiniband/verbs.h>
#include <napi.h>

#include <array>
#include <cstddef>
#include <functional>
#include <memory>
#include <mutex>
#include <span>
#include <vector>

#include "verbs/address_handles.h"
#include "verbs/context.h"

namespace prereg {

constexpr size_t kMaxDatagram = 128;

// An unreliable-datagram queue pair with its buffers. Any thread may send, and one may receive.
class DatagramSocket {
 public:
  using Handler = std::function<void(std::span<const std::byte>, const ibv_wc&)>;

  DatagramSocket(Napi::Env env, std::shared_ptr<Domain> domain, uint8_t port, uint16_t pkey_index, size_t receives);
  DatagramSocket(const DatagramSocket&) = delete;
  ~DatagramSocket();

  uint32_t number() const { return pair_->qp_num; }
  // Readable when `Receive` has work.
  int fd() const { return channel_->fd; }

  // Returns 0 or an errno. It does not wait for a new port's address handle. If making that fails, the next call
  // reports it.
  int Send(const ibv_ah_attr& route, uint32_t queue_pair, std::span<const std::byte> datagram);
  // Handles one batch, so that a flood cannot hold the thread. Until it returns false, `fd` may not show what waits.
  bool Receive(const Handler& handle);

 private:
  template <typename T>
  using Owned = std::unique_ptr<T, int (*)(T*)>;

  static constexpr size_t kSendDepth = 64;
  static constexpr size_t kSlotBytes = sizeof(ibv_grh) + kMaxDatagram;
  // Whole pages, since ibv_fork_init hides a registered page from children.
  struct alignas(4096) Page {
    std::array<std::byte, 4096> bytes;
  };

  // Those of the sends come first.
  std::span<std::byte> Slot(size_t index);
  void Activate(Napi::Env env, uint8_t port, uint16_t pkey_index);
  int PostReceive(size_t slot);
  int PostSend(ibv_ah* handle, uint32_t queue_pair, std::span<const std::byte> datagram);
  bool AwaitSends(size_t max_pending);

  // The members are destroyed in the reverse of this order.
  std::shared_ptr<Domain> domain_;
  std::vector<Page> pages_;
  Owned<ibv_mr> region_{nullptr, ibv_dereg_mr};
  Owned<ibv_comp_channel> channel_{nullptr, ibv_destroy_comp_channel};
  Owned<ibv_cq> recv_cq_{nullptr, ibv_destroy_cq};
  Owned<ibv_cq> send_cq_{nullptr, ibv_destroy_cq};
  AddressHandles handles_{domain_->pd};
  Owned<ibv_qp> pair_{nullptr, ibv_destroy_qp};

  std::mutex sending_;
  size_t posted_ = 0;
  size_t completed_ = 0;
};

}  // namespace prereg
