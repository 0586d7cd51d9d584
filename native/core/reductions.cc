#include "core/reductions.h"

#include <string>

#include "common/values.h"
#include "core/reduction_paths.h"

namespace prereg {
namespace {

// Takes (operator, element, bytes), then a base and an offset for out, left, right and, if there is one, a second out.
// Returns false, and writes nothing, if a view is too short.
Napi::Value Reduce(const Napi::CallbackInfo& info) {
  const auto& path = *static_cast<const ReductionPath*>(info.Data());
  const auto element = static_cast<Element>(ToUnsigned<uint8_t>(info[1]));
  const Kernel kernel = path.find(static_cast<Operator>(ToUnsigned<uint8_t>(info[0])), element);
  const size_t bytes = ToUnsigned(info[2]);
  if (kernel == nullptr || bytes % SizeOf(element) != 0) {
    throw Napi::RangeError::New(info.Env(), "there is no such reduction");
  }
  if (bytes == 0) return Napi::Boolean::New(info.Env(), true);
  const bool twice = info.Length() > 9 && !info[9].IsUndefined();
  const Operands operands{.out = Locate(info[3], info[4], bytes),
                          .second_out = twice ? Locate(info[9], info[10], bytes) : nullptr,
                          .left = Locate(info[5], info[6], bytes),
                          .right = Locate(info[7], info[8], bytes),
                          .bytes = bytes};
  const bool fits = operands.out != nullptr && operands.left != nullptr && operands.right != nullptr &&
                    (!twice || operands.second_out != nullptr);
  if (fits) kernel(operands);
  return Napi::Boolean::New(info.Env(), fits);
}

}  // namespace

void ExportReductions(Napi::Env env, Napi::Object exports) {
  static std::vector<ReductionPath> paths = SupportedReductionPaths();
  Napi::Object by_name = Napi::Object::New(env);
  for (ReductionPath& path : paths) {
    by_name.Set(std::string(path.name), Napi::Function::New<Reduce>(env, "reduce", &path));
  }
  exports.Set("reducePaths", by_name);
  exports.Set("reduce", by_name.Get(std::string(paths.back().name)));
}

}  // namespace prereg
