// Plain Node-API, with the numbers in a shared array: every small reduction pays for one of these calls.
#include "core/reductions.h"

#include <algorithm>
#include <array>
#include <cstring>
#include <string>

#include "common/values.h"
#include "core/reduction_paths.h"

namespace prereg {
namespace {

// Partial results stay in the first level of the cache.
constexpr size_t kBlock = 8192;

// The caller keeps the addresses valid.
struct ReduceOperands {
  double op, element, bytes, input_count, output_count;
  std::array<double, kMaxArrays> inputs, outputs;
};

struct Reducer {
  const ReductionPath* path;
  const ReduceOperands* operands;
};

const std::vector<ReductionPath>& Paths() {
  static const std::vector<ReductionPath> paths = SupportedReductionPaths();
  return paths;
}

bool IsFrom(double number, double least, double most) { return number >= least && number <= most; }

napi_value Reduce(napi_env env, napi_callback_info info) {
  void* data = nullptr;
  napi_get_cb_info(env, info, nullptr, nullptr, nullptr, &data);
  const auto& [path, operands] = *static_cast<const Reducer*>(data);
  const ReduceOperands& all = *operands;
  const bool in_range = IsFrom(all.op, 0, UINT8_MAX) && IsFrom(all.element, 0, UINT8_MAX) &&
                        IsFrom(all.bytes, 0, 0x1p53) && IsFrom(all.input_count, 2, kMaxArrays) &&
                        IsFrom(all.output_count, 1, kMaxArrays);
  const auto element = static_cast<Element>(in_range ? static_cast<uint8_t>(all.element) : 0);
  const Kernel kernel = in_range ? path->find(static_cast<Operator>(static_cast<uint8_t>(all.op)), element) : nullptr;
  const size_t bytes = in_range ? static_cast<size_t>(all.bytes) : 0;
  if (kernel == nullptr || (bytes & (SizeOf(element) - 1)) != 0) {
    napi_throw_range_error(env, nullptr, "there is no such reduction");
    return nullptr;
  }
  std::array<const std::byte*, kMaxArrays> inputs;
  std::array<std::byte*, kMaxArrays> outputs;
  const auto input_count = static_cast<size_t>(all.input_count);
  const auto output_count = static_cast<size_t>(all.output_count);
  std::transform(all.inputs.begin(), all.inputs.begin() + input_count, inputs.begin(), PointerTo<std::byte>);
  std::transform(all.outputs.begin(), all.outputs.begin() + output_count, outputs.begin(), PointerTo<std::byte>);
  ReduceArrays(kernel, {inputs.data(), input_count}, {outputs.data(), output_count}, bytes);
  return nullptr;
}

}  // namespace

Kernel FindKernel(int op, int element) {
  return Paths().back().find(static_cast<Operator>(op), static_cast<Element>(element));
}

void ReduceArrays(Kernel kernel, std::span<const std::byte* const> inputs, std::span<std::byte* const> outputs,
                  size_t bytes) {
  alignas(64) std::array<std::byte, kBlock> partial;
  const size_t step = inputs.size() == 2 && outputs.size() <= 2 ? bytes : kBlock;
  for (size_t offset = 0; offset < bytes; offset += step) {
    const size_t length = std::min(step, bytes - offset);
    const std::byte* left = inputs.front() + offset;
    for (const std::byte* input : inputs.subspan(1, inputs.size() - 2)) {
      kernel({partial.data(), nullptr, left, input + offset, length});
      left = partial.data();
    }
    // No output is written before the last input is read.
    std::byte* out = outputs.front() + offset;
    kernel({out, outputs.size() > 1 ? outputs[1] + offset : nullptr, left, inputs.back() + offset, length});
    for (size_t next = 2; next < outputs.size(); next++) std::memcpy(outputs[next] + offset, out, length);
  }
}

void ExportReductions(Napi::Env env, Napi::Object exports) {
  const std::vector<ReductionPath>& paths = Paths();
  const auto operands = Napi::Float64Array::New(env, sizeof(ReduceOperands) / sizeof(double));
  exports.DefineProperty(Napi::PropertyDescriptor::Value("reduceOperands", operands, napi_enumerable));
  Napi::Object by_name = Napi::Object::New(env);
  for (const ReductionPath& path : paths) {
    auto* reducer = new Reducer{&path, ToSpan<ReduceOperands>(operands).data()};
    napi_value function = nullptr;
    napi_create_function(env, "reduce", NAPI_AUTO_LENGTH, Reduce, reducer, &function);
    Napi::Function(env, function).AddFinalizer([](Napi::Env, Reducer* unused) { delete unused; }, reducer);
    by_name.Set(std::string(path.name), function);
  }
  exports.Set("reducePaths", by_name);
  exports.Set("reduce", by_name.Get(std::string(paths.back().name)));
}

}  // namespace prereg
