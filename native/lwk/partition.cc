#include "lwk/partition.h"

#include <fcntl.h>
#include <prereg_uapi.h>
#include <sys/ioctl.h>
#include <sys/mman.h>

#include <array>
#include <vector>

#include "common/values.h"

namespace prereg {
namespace {

// TypeScript's form of a message: the id, then the words.
std::span<double> ToMessage(const Napi::Value& value) {
  const std::span<double> numbers = ToSpan<double>(value);
  if (numbers.size() != 1 + PREREG_WORDS) throw Napi::RangeError::New(value.Env(), "not a message");
  return numbers;
}

void Store(const prereg_message& message, std::span<double> numbers) {
  numbers[0] = static_cast<double>(message.id);
  for (size_t i = 0; i < PREREG_WORDS; i++) numbers[1 + i] = static_cast<double>(message.words[i]);
}

}  // namespace

Napi::Function Partition::Define(Napi::Env env) {
  return DefineClass(env, "Partition",
                     {
                         InstanceMethod<&Partition::Map>("map"),
                         InstanceMethod<&Partition::Regions>("regions"),
                         InstanceMethod<&Partition::PseudoFaults>("pseudoFaults"),
                         InstanceMethod<&Partition::Call>("call"),
                         InstanceMethod<&Partition::Collect>("collect"),
                         InstanceMethod<&Partition::Close>("close"),
                     });
}

// Takes (bytes, base, span).
Partition::Partition(const Napi::CallbackInfo& info) : ObjectWrap(info) {
  prereg_create create{PREREG_ABI, 0, ToUnsigned(info[0]), ToUnsigned(info[1]), ToUnsigned(info[2])};
  Descriptor device = CheckDescriptor(info.Env(), "open", open(PREREG_DEVICE_PATH, O_RDWR | O_CLOEXEC));
  Check(info.Env(), "PREREG_CREATE", ioctl(device.get(), PREREG_CREATE, &create));
  device_ = std::move(device);
  info.This().As<Napi::Object>().Set("fd", fd());
}

// Takes (address, bytes, offset).
void Partition::Map(const Napi::CallbackInfo& info) {
  if (mmap(ToPointer(info[0]), ToUnsigned(info[1]), PROT_READ | PROT_WRITE, MAP_SHARED | MAP_FIXED, fd(),
           ToUnsigned<off_t>(info[2])) == MAP_FAILED) {
    ThrowErrno(info.Env(), "mmap");
  }
}

// Returns the offset, size and physical address of each contiguous region.
Napi::Value Partition::Regions(const Napi::CallbackInfo& info) {
  prereg_regions request{};
  Check(info.Env(), "PREREG_GET_REGIONS", ioctl(fd(), PREREG_GET_REGIONS, &request));
  std::vector<prereg_region> regions(request.count);
  request = {reinterpret_cast<uintptr_t>(regions.data()), request.count, 0};
  Check(info.Env(), "PREREG_GET_REGIONS", ioctl(fd(), PREREG_GET_REGIONS, &request));

  Napi::Float64Array result = Napi::Float64Array::New(info.Env(), 3 * regions.size());
  double* next = result.Data();
  for (const auto& [offset, bytes, physical] : regions) {
    for (const __u64 value : {offset, bytes, physical}) *next++ = static_cast<double>(value);
  }
  return result;
}

Napi::Value Partition::PseudoFaults(const Napi::CallbackInfo& info) {
  prereg_stats stats{};
  Check(info.Env(), "PREREG_GET_STATS", ioctl(fd(), PREREG_GET_STATS, &stats));
  return Napi::Number::New(info.Env(), static_cast<double>(stats.pseudo_faults));
}

// Takes (message, ranges, rangeCount, flags). Returns false if the proxy is dead.
Napi::Value Partition::Call(const Napi::CallbackInfo& info) {
  const std::span<double> numbers = ToMessage(info[0]);
  const std::span<const double> bounds = ToSpan<const double>(info[1]);
  std::array<prereg_range, PREREG_MAX_RANGES> ranges;
  prereg_call call{
      {}, reinterpret_cast<uintptr_t>(ranges.data()), ToUnsigned<__u32>(info[2]), ToUnsigned<__u32>(info[3])};
  if (call.range_count > std::min(ranges.size(), bounds.size() / 2)) {
    throw Napi::RangeError::New(info.Env(), "too many ranges");
  }
  for (size_t i = 0; i < call.range_count; i++) {
    ranges[i] = {static_cast<__u64>(bounds[2 * i]), static_cast<__u64>(bounds[2 * i + 1] - bounds[2 * i])};
  }
  call.message.id = static_cast<__u64>(numbers[0]);
  for (size_t i = 0; i < PREREG_WORDS; i++) call.message.words[i] = static_cast<int64_t>(numbers[1 + i]);

  const bool delivered = ioctl(fd(), PREREG_CALL, &call) == 0;
  if (!delivered && errno != EPIPE) ThrowErrno(info.Env(), "PREREG_CALL");
  Store(call.message, numbers);
  return Napi::Boolean::New(info.Env(), delivered);
}

// Returns 0 having filled the message, or else the errno.
Napi::Value Partition::Collect(const Napi::CallbackInfo& info) {
  prereg_message answer{};
  if (ioctl(fd(), PREREG_COLLECT, &answer) != 0) return Napi::Number::New(info.Env(), errno);
  Store(answer, ToMessage(info[0]));
  return Napi::Number::New(info.Env(), 0);
}

// Arrays that are still mapped hold the descriptor's file, so closing alone would not return the other pages.
void Partition::Close(const Napi::CallbackInfo&) {
  if (device_) ioctl(device_.get(), PREREG_SHUT_DOWN);
  device_ = Descriptor();
}

}  // namespace prereg
