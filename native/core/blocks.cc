// Plain Node-API, with the numbers in a shared array: every face of a halo exchange pays for one of these calls.
#include "core/blocks.h"

#include <algorithm>
#include <array>
#include <cstring>

#include "common/values.h"

namespace prereg {
namespace {

constexpr size_t kMaxAxes = 8;

// A block is runs of contiguous bytes, along up to kMaxAxes axes. The caller keeps both ranges valid.
struct BlockOperands {
  double strided, packed;
  // How many of the packed bytes to copy, which may end within a run.
  double bytes;
  double run, axis_count;
  // The innermost first. A stride is in bytes.
  struct Axis {
    double count, stride;
  };
  std::array<Axis, kMaxAxes> axes;
};

// With a constant size, the compiler makes each copy one load and one store.
template <bool kPacks, size_t kRun>
void CopyRuns(std::byte* strided, std::byte* packed, size_t count, size_t stride, size_t run) {
  const size_t size = kRun == 0 ? run : kRun;
  for (size_t i = 0; i < count; i++, strided += stride, packed += size) {
    std::memcpy(kPacks ? packed : strided, kPacks ? strided : packed, size);
  }
}

template <bool kPacks>
auto RunCopierFor(size_t run) {
  switch (run) {
    case 1:
      return CopyRuns<kPacks, 1>;
    case 2:
      return CopyRuns<kPacks, 2>;
    case 4:
      return CopyRuns<kPacks, 4>;
    case 8:
      return CopyRuns<kPacks, 8>;
    case 16:
      return CopyRuns<kPacks, 16>;
    default:
      return CopyRuns<kPacks, 0>;
  }
}

template <bool kPacks>
napi_value CopyBlock(napi_env env, napi_callback_info info) {
  void* data = nullptr;
  napi_get_cb_info(env, info, nullptr, nullptr, nullptr, &data);
  const auto& block = *static_cast<const BlockOperands*>(data);
  const auto size = [](double number) { return static_cast<size_t>(number); };
  const size_t run = size(block.run);
  const size_t axes = std::min(size(block.axis_count), kMaxAxes);
  const auto copy = RunCopierFor<kPacks>(run);
  const size_t stride = size(block.axes[0].stride);
  std::byte* strided = PointerTo(block.strided);
  std::byte* packed = PointerTo(block.packed);
  std::array<size_t, kMaxAxes> index{};
  for (size_t left = size(block.bytes); left > 0;) {
    const size_t runs = std::min(size(block.axes[0].count), left / run);
    copy(strided, packed, runs, stride, run);
    packed += runs * run;
    left -= runs * run;
    if (runs < size(block.axes[0].count)) {
      CopyRuns<kPacks, 0>(strided + runs * stride, packed, 1, 0, left);
      break;
    }
    size_t axis = 1;
    for (; axis < axes && ++index[axis] == size(block.axes[axis].count); axis++) {
      strided -= (index[axis] - 1) * size(block.axes[axis].stride);
      index[axis] = 0;
    }
    if (axis >= axes) break;
    strided += size(block.axes[axis].stride);
  }
  return nullptr;
}

}  // namespace

void ExportBlocks(Napi::Env, Napi::Object exports) {
  void* operands = ExportOperands<BlockOperands>(exports, "blockOperands");
  ExportPlainFunction(exports, "packBlock", CopyBlock<true>, operands);
  ExportPlainFunction(exports, "unpackBlock", CopyBlock<false>, operands);
}

}  // namespace prereg
