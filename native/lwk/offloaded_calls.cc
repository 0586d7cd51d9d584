#include "lwk/offloaded_calls.h"

#include <fcntl.h>
#include <sys/mman.h>
#include <unistd.h>

#include <algorithm>
#include <array>
#include <cerrno>
#include <memory>

namespace prereg {
namespace {

// As `CALLS` in lib/lwk/offloader.ts, which also lists the arguments.
enum class Call : uint8_t { kNothing, kBoot, kRegister, kDeregister, kOpen, kRead, kWrite, kClose };

using Answer = std::array<__u64, 4>;

Answer Failure() { return {static_cast<__u64>(errno != 0 ? errno : EIO)}; }

Answer FromResult(ssize_t result) { return result < 0 ? Failure() : Answer{0, static_cast<__u64>(result)}; }

bool MapModule(int delegator, void* address, size_t bytes, off_t offset) {
  return mmap(address, bytes, PROT_READ | PROT_WRITE, MAP_SHARED | MAP_FIXED, delegator, offset) != MAP_FAILED;
}

Answer Boot(int delegator, void* base, size_t span, size_t bytes) {
  if (!MapModule(delegator, base, span, PREREG_OFFSET_PSEUDO)) return Failure();
  // A NIC can use large pages only where the addresses are aligned like them.
  constexpr size_t kAlignment = size_t{4} << 20;
  size_t space = bytes + kAlignment;
  void* start = mmap(nullptr, space, PROT_NONE, MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE, -1, 0);
  if (start == MAP_FAILED) return Failure();
  void* partition = std::align(kAlignment, bytes, start, space);
  if (!MapModule(delegator, partition, bytes, PREREG_OFFSET_PARTITION)) return Failure();
  return {0, reinterpret_cast<uintptr_t>(partition)};
}

Answer Register(ibv_pd* pd, void* address, size_t bytes, unsigned access, uint64_t nic_address) {
  if (pd == nullptr) return {ENODEV};
  const ibv_mr* region = ibv_reg_mr_iova(pd, address, bytes, nic_address, access);
  return region == nullptr ? Failure() : Answer{0, reinterpret_cast<uintptr_t>(region), region->lkey, region->rkey};
}

Answer Run(int delegator, ibv_pd* pd, const __u64* words) {
  void* address = reinterpret_cast<void*>(words[1]);
  const size_t bytes = words[2];
  const int fd = static_cast<int>(words[3]);
  const auto position = static_cast<off_t>(words[4]);
  switch (static_cast<Call>(words[0])) {
    case Call::kNothing:
      return {};
    case Call::kBoot:
      return Boot(delegator, address, bytes, words[3]);
    case Call::kRegister:
      return Register(pd, address, bytes, static_cast<unsigned>(words[3]), words[4]);
    case Call::kDeregister:
      return ibv_dereg_mr(static_cast<ibv_mr*>(address)) == 0 ? Answer{} : Failure();
    case Call::kOpen:
      return FromResult(TEMP_FAILURE_RETRY(open(static_cast<const char*>(address),
                                                static_cast<int>(words[3]) | O_NOCTTY, static_cast<mode_t>(words[4]))));
    case Call::kRead:
      return FromResult(
          TEMP_FAILURE_RETRY(position < 0 ? read(fd, address, bytes) : pread(fd, address, bytes, position)));
    case Call::kWrite:
      return FromResult(
          TEMP_FAILURE_RETRY(position < 0 ? write(fd, address, bytes) : pwrite(fd, address, bytes, position)));
    case Call::kClose:
      return FromResult(close(fd));
  }
  return {ENOSYS};
}

}  // namespace

void RunOffloadedCall(int delegator, ibv_pd* pd, prereg_message& message) {
  const Answer answer = Run(delegator, pd, message.words);
  std::copy(answer.begin(), answer.end(), message.words);
}

}  // namespace prereg
