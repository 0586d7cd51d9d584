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

constexpr size_t kMaxArrays = 32;
// Partial results stay in the first level of the cache.
constexpr size_t kBlock = 8192;

// Every output gets the inputs, combined in their order. The caller keeps the addresses valid.
struct ReduceOperands {
  double op, element, bytes, input_count, output_count;
  std::array<double, kMaxArrays> inputs, outputs;
};

struct Reducer {
  const ReductionPath* path;
  const ReduceOperands* operands;
};

std::byte* At(double address, size_t offset) {
  return reinterpret_cast<std::byte*>(static_cast<uintptr_t>(address)) + offset;
}

bool IsFrom(double number, double least, double most) { return number >= least && number <= most; }

// No output is written before the last input is read, since it may be any of them.
void ReduceBlock(Kernel kernel, const ReduceOperands& all, size_t offset, size_t bytes) {
  const auto last = static_cast<size_t>(all.input_count) - 1;
  const auto outputs = static_cast<size_t>(all.output_count);
  alignas(64) std::array<std::byte, kBlock> partial;
  const std::byte* left = At(all.inputs[0], offset);
  for (size_t input = 1; input < last; input++) {
    kernel({partial.data(), nullptr, left, At(all.inputs[input], offset), bytes});
    left = partial.data();
  }
  std::byte* out = At(all.outputs[0], offset);
  kernel({out, outputs > 1 ? At(all.outputs[1], offset) : nullptr, left, At(all.inputs[last], offset), bytes});
  for (size_t output = 2; output < outputs; output++) std::memcpy(At(all.outputs[output], offset), out, bytes);
}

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
  const size_t step = all.input_count == 2 && all.output_count <= 2 ? bytes : kBlock;
  for (size_t done = 0; done < bytes; done += step) ReduceBlock(kernel, all, done, std::min(step, bytes - done));
  return nullptr;
}

}  // namespace

void ExportReductions(Napi::Env env, Napi::Object exports) {
  static const std::vector<ReductionPath> paths = SupportedReductionPaths();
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
