// Plain Node-API, with the numbers in a shared array: every small message pays for two of these calls.
#include "core/copy.h"

#include <algorithm>
#include <array>
#include <cstring>

#include "common/values.h"

namespace prereg {
namespace {

// Each end is an address, or an offset in the view that is passed. A copy that is refused makes `bytes` negative.
struct CopyOperands {
  double target, source, bytes;
};

std::byte* InView(napi_env env, napi_value view, double offset, double bytes) {
  void* data = nullptr;
  size_t size = 0;
  const bool fits = napi_get_buffer_info(env, view, &data, &size) == napi_ok && offset >= 0 &&
                    offset + bytes <= static_cast<double>(size);
  return fits ? static_cast<std::byte*>(data) + static_cast<size_t>(offset) : nullptr;
}

template <bool kToView, bool kFromView>
napi_value Copy(napi_env env, napi_callback_info info) {
  std::array<napi_value, 2> views{};
  size_t count = size_t{kToView} + size_t{kFromView};
  void* data = nullptr;
  napi_get_cb_info(env, info, &count, count > 0 ? views.data() : nullptr, nullptr, &data);
  auto& [to, from, bytes] = *static_cast<CopyOperands*>(data);
  if (!(bytes > 0)) return nullptr;
  std::byte* target = kToView ? InView(env, views[0], to, bytes) : PointerTo(to);
  const std::byte* source = kFromView ? InView(env, views[kToView ? 1 : 0], from, bytes) : PointerTo(from);
  if (target == nullptr || source == nullptr) {
    bytes = -1;
  } else {
    MoveBytes(target, source, static_cast<size_t>(bytes));
  }
  return nullptr;
}

}  // namespace

// glibc copies more than 2 KiB with `rep movsb`, which AMD's Zen 3 runs 15 times slower if the target lies 1 to 31
// bytes further into its page than the source. That is just where malloc puts a large array, against our aligned
// memory.
void MoveBytes(std::byte* target, const std::byte* source, size_t bytes) {
  constexpr size_t kPage = 4096;
  constexpr size_t kMinFastDistance = 32;
  constexpr size_t kPiece = 2048;
  if (bytes <= kPiece) {
    std::memmove(target, source, bytes);
    return;
  }
  const size_t distance = reinterpret_cast<uintptr_t>(target) - reinterpret_cast<uintptr_t>(source);
  const bool in_pieces = distance % kPage != 0 && distance % kPage < kMinFastDistance && distance >= bytes;
  const size_t step = in_pieces ? kPiece : bytes;
  for (size_t done = 0; done < bytes; done += step)
    std::memmove(target + done, source + done, std::min(step, bytes - done));
}

void ExportCopy(Napi::Env, Napi::Object exports) {
  void* operands = ExportOperands<CopyOperands>(exports, "copyOperands");
  ExportPlainFunction(exports, "copyBetweenAddresses", Copy<false, false>, operands);
  ExportPlainFunction(exports, "copyFromView", Copy<false, true>, operands);
  ExportPlainFunction(exports, "copyToView", Copy<true, false>, operands);
  ExportPlainFunction(exports, "copyBetweenViews", Copy<true, true>, operands);
}

}  // namespace prereg
