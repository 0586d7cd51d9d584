#include "core/address_range.h"

#include <fcntl.h>
#include <sys/mman.h>
#include <sys/stat.h>

#include <algorithm>

#include "common/errors.h"
#include "common/values.h"

namespace prereg {
namespace {

constexpr size_t kHugePage = size_t{2} << 20;
constexpr unsigned kHugeMemfd = MFD_HUGETLB | (21U << MAP_HUGE_SHIFT);
constexpr int kCollapse = 25;  // MADV_COLLAPSE, which older headers lack
constexpr int kReadWrite = PROT_READ | PROT_WRITE;
constexpr int kReserved = MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE;

void MapFixed(Napi::Env env, std::span<std::byte> part, int protection, int flags, int fd = -1) {
  if (mmap(part.data(), part.size(), protection, flags | MAP_FIXED, fd, 0) == MAP_FAILED) ThrowErrno(env, "mmap");
}

// Sealed, so that no process which holds the descriptor can shrink the file under us.
Descriptor SealedMemfd(size_t bytes, unsigned flags) {
  Descriptor memfd(memfd_create("rdma-prereg", MFD_CLOEXEC | MFD_ALLOW_SEALING | flags));
  const bool ready = memfd && ftruncate(memfd.get(), static_cast<off_t>(bytes)) == 0 &&
                     fcntl(memfd.get(), F_ADD_SEALS, F_SEAL_SHRINK | F_SEAL_GROW | F_SEAL_SEAL) == 0;
  return ready ? std::move(memfd) : Descriptor();
}

// Takes the pages now: a failed MAP_FIXED would leave a hole in the range, and a failed fault would raise SIGBUS.
Descriptor HugeMemfd(std::span<std::byte> part) {
  if ((reinterpret_cast<uintptr_t>(part.data()) | part.size()) % kHugePage != 0) return Descriptor();
  Descriptor memfd = SealedMemfd(part.size(), kHugeMemfd);
  const bool backed = memfd && fallocate(memfd.get(), 0, 0, static_cast<off_t>(part.size())) == 0;
  return backed ? std::move(memfd) : Descriptor();
}

// Node refuses every call that could run JavaScript once it has begun to end a thread.
bool IsEnding(Napi::Env env) {
  bool equal = false;
  return napi_strict_equals(env, env.Null(), env.Null(), &equal) != napi_ok && !env.IsExceptionPending();
}

}  // namespace

struct AddressRange::Reservation {
  ~Reservation() {
    if (whole.empty()) return;
    if (abandoned.empty()) {
      munmap(whole.data(), whole.size());
      return;
    }
    std::byte* const end = std::to_address(abandoned.end());
    munmap(whole.data(), abandoned.data() - whole.data());
    munmap(end, std::to_address(whole.end()) - end);
    (void)mmap(abandoned.data(), abandoned.size(), kReadWrite, kReserved | MAP_FIXED, -1, 0);
  }

  // A thread that ends runs the finalizer even of a buffer that it has transferred to another thread. Such addresses
  // must stay valid for good, so they get empty pages, which take no memory.
  void Abandon(std::span<std::byte> buffer) {
    if (buffer.empty()) return;
    const size_t first = (buffer.data() - aligned.data()) / kHugePage * kHugePage;
    const size_t last = (std::to_address(buffer.end()) - aligned.data() + kHugePage - 1) / kHugePage * kHugePage;
    std::byte* from = aligned.data() + first;
    std::byte* to = std::min(aligned.data() + last, std::to_address(whole.end()));
    if (!abandoned.empty()) {
      from = std::min(from, abandoned.data());
      to = std::max(to, std::to_address(abandoned.end()));
    }
    abandoned = {from, to};
  }

  std::span<std::byte> whole;
  std::span<std::byte> aligned;
  std::span<std::byte> abandoned;
  std::vector<double> collected;
};

Napi::Function AddressRange::Define(Napi::Env env) {
  return DefineClass(env, "AddressRange",
                     {
                         InstanceMethod<&AddressRange::MapMemfd>("mapMemfd"),
                         InstanceMethod<&AddressRange::Collapse>("collapse"),
                         InstanceMethod<&AddressRange::MapSealed>("mapSealed"),
                         InstanceMethod<&AddressRange::MapAnonymous>("mapAnonymous"),
                         InstanceMethod<&AddressRange::Unmap>("unmap"),
                         InstanceMethod<&AddressRange::Discard>("discard"),
                         InstanceMethod<&AddressRange::RemovePages>("removePages"),
                         InstanceMethod<&AddressRange::CreateBuffer>("createBuffer"),
                         InstanceMethod<&AddressRange::TakeCollected>("takeCollected"),
                         InstanceMethod<&AddressRange::CloseDescriptors>("closeDescriptors"),
                         InstanceMethod<&AddressRange::Close>("close"),
                     });
}

AddressRange::AddressRange(const Napi::CallbackInfo& info)
    : ObjectWrap(info), reservation_(std::make_shared<Reservation>()) {
  const size_t bytes = ToUnsigned(info[0]);
  // A NIC can use large pages only where the addresses are aligned like them.
  size_t space = bytes + kHugePage;
  void* start = mmap(nullptr, space, PROT_NONE, kReserved, -1, 0);
  if (start == MAP_FAILED) ThrowErrno(info.Env(), "mmap");
  reservation_->whole = {static_cast<std::byte*>(start), space};
  reservation_->aligned = {static_cast<std::byte*>(std::align(kHugePage, bytes, start, space)), bytes};
  info.This().As<Napi::Object>().Set("address", FromPointer(info.Env(), reservation_->aligned.data()));
}

std::span<std::byte> AddressRange::Part(const Napi::CallbackInfo& info) const {
  const std::span<std::byte> range = RequireOpen(info.Env(), reservation_)->aligned;
  const size_t offset = ToUnsigned(info[0]) - reinterpret_cast<uintptr_t>(range.data());
  const size_t bytes = ToUnsigned(info[1]);
  if (offset > range.size() || bytes > range.size() - offset) {
    throw Napi::RangeError::New(info.Env(), "the addresses are outside the reserved range");
  }
  return range.subspan(offset, bytes);
}

Napi::Value AddressRange::MapMemfd(const Napi::CallbackInfo& info) {
  const std::span<std::byte> part = Part(info);
  Descriptor memfd = HugeMemfd(part);
  const bool huge = static_cast<bool>(memfd);
  if (!huge) memfd = SealedMemfd(part.size(), 0);
  if (!memfd) ThrowErrno(info.Env(), "memfd_create");
  MapFixed(info.Env(), part, kReadWrite, MAP_SHARED | MAP_NORESERVE, memfd.get());
  madvise(part.data(), part.size(), MADV_DONTFORK);
  if (!huge) madvise(part.data(), part.size(), MADV_HUGEPAGE);

  Napi::Object result = Napi::Object::New(info.Env());
  result.Set("fd", memfd.get());
  result.Set("hugePages", huge);
  memfds_.push_back(std::move(memfd));
  has_huge_pages_ |= huge;
  return result;
}

// Gives a memfd's mapping transparent huge pages, whatever the host's policy short of `deny`, and says whether all of
// the part has them. It takes the memory now. The part's ends stay as they are where they are not aligned.
Napi::Value AddressRange::Collapse(const Napi::CallbackInfo& info) {
  const std::span<std::byte> part = Part(info);
  void* start = part.data();
  size_t bytes = part.size();
  size_t collapsed = 0;
  if (std::align(kHugePage, kHugePage, start, bytes) != nullptr) {
    for (; collapsed + kHugePage <= bytes; collapsed += kHugePage) {
      std::byte* page = static_cast<std::byte*>(start) + collapsed;
      // The kernel passes over a range that has no page at all.
      (void)*static_cast<volatile char*>(static_cast<void*>(page));
      if (madvise(page, kHugePage, kCollapse) != 0) break;
    }
  }
  return Napi::Boolean::New(info.Env(), collapsed == part.size());
}

// Maps another process's memfd, unless that could raise SIGBUS by being or becoming too short.
void AddressRange::MapSealed(const Napi::CallbackInfo& info) {
  const std::span<std::byte> part = Part(info);
  const int fd = ToUnsigned<int>(info[2]);
  const int seals = fcntl(fd, F_GET_SEALS);
  struct stat status {};
  if (seals < 0 || (seals & F_SEAL_SHRINK) == 0 || fstat(fd, &status) != 0 ||
      static_cast<size_t>(status.st_size) < part.size()) {
    ThrowErrno(info.Env(), "mmap", EINVAL);
  }
  MapFixed(info.Env(), part, kReadWrite, MAP_SHARED | MAP_NORESERVE, fd);
  madvise(part.data(), part.size(), MADV_DONTFORK);
}

void AddressRange::MapAnonymous(const Napi::CallbackInfo& info) {
  MapFixed(info.Env(), Part(info), kReadWrite, kReserved);
}

void AddressRange::Unmap(const Napi::CallbackInfo& info) { MapFixed(info.Env(), Part(info), PROT_NONE, kReserved); }

// Returns the pages to the system, from every process that maps them. It may fail on part of a huge page, harmlessly.
void AddressRange::RemovePages(const Napi::CallbackInfo& info) {
  const std::span<std::byte> part = Part(info);
  madvise(part.data(), part.size(), MADV_REMOVE);
}

// The same for memory that is never shared again. Its addresses stay valid, even those of huge pages.
void AddressRange::Discard(const Napi::CallbackInfo& info) {
  const std::span<std::byte> part = Part(info);
  RemovePages(info);
  if (!has_huge_pages_) return;

  // A touch would now need a free huge page, and raise SIGBUS if the system had none left.
  void* start = part.data();
  size_t bytes = part.size();
  if (std::align(kHugePage, kHugePage, start, bytes) == nullptr) return;
  (void)mmap(start, bytes / kHugePage * kHugePage, kReadWrite, kReserved | MAP_FIXED, -1, 0);
}

// The finalizer belongs to the backing store, so it also waits for a buffer to which this one was transferred.
Napi::Value AddressRange::CreateBuffer(const Napi::CallbackInfo& info) {
  const std::span<std::byte> part = Part(info);
  const double id = info[2].As<Napi::Number>();
  const double generation = info[3].As<Napi::Number>();
  return Napi::ArrayBuffer::New(info.Env(), part.data(), part.size(),
                                [reservation = reservation_, part, id, generation](Napi::Env env, void*) {
                                  if (IsEnding(env)) reservation->Abandon(part);
                                  reservation->collected.insert(reservation->collected.end(), {id, generation});
                                });
}

Napi::Value AddressRange::TakeCollected(const Napi::CallbackInfo& info) {
  if (RequireOpen(info.Env(), reservation_)->collected.empty()) return info.Env().Undefined();
  const std::vector<double> collected = std::exchange(reservation_->collected, {});
  Napi::Float64Array result = Napi::Float64Array::New(info.Env(), collected.size());
  std::copy(collected.begin(), collected.end(), result.Data());
  return result;
}

// Closes every memfd but the first `keep`.
void AddressRange::CloseDescriptors(const Napi::CallbackInfo& info) {
  memfds_.resize(std::min<size_t>(memfds_.size(), ToUnsigned(info[0])));
}

void AddressRange::Close(const Napi::CallbackInfo&) {
  memfds_.clear();
  reservation_.reset();
}

}  // namespace prereg
