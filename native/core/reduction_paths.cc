#include "core/reduction_paths.h"

#include <algorithm>
#include <cmath>
#include <cstring>
#include <limits>

namespace prereg {
namespace {

// The reference for the vector kernels, written for plainness.
namespace scalar {

template <typename T, Operator op>
class Kernels {
 public:
  static void Run(const Operands& operands) {
    for (size_t offset = 0; offset < operands.bytes; offset += sizeof(T)) {
      T a;
      T b;
      std::memcpy(&a, operands.left + offset, sizeof(T));
      std::memcpy(&b, operands.right + offset, sizeof(T));
      const T result = Combine(a, b);
      std::memcpy(operands.out + offset, &result, sizeof(T));
      if (operands.second_out != nullptr) std::memcpy(operands.second_out + offset, &result, sizeof(T));
    }
  }

 private:
  static T Combine(T a, T b) {
    if constexpr (std::is_integral_v<T>) {
      if (op == Operator::kMin) return std::min(a, b);
      if (op == Operator::kMax) return std::max(a, b);
      if (op == Operator::kSum) return static_cast<T>(static_cast<uint64_t>(a) + static_cast<uint64_t>(b));
      if (op == Operator::kProd) return static_cast<T>(static_cast<uint64_t>(a) * static_cast<uint64_t>(b));
      if (op == Operator::kAnd) return static_cast<T>(a & b);
      return static_cast<T>(op == Operator::kOr ? a | b : a ^ b);
    } else {
      constexpr T kNan = std::numeric_limits<T>::quiet_NaN();
      if (std::isnan(a) || std::isnan(b)) return kNan;
      const bool a_is_less = a < b || (a == b && std::signbit(a));
      if (op == Operator::kMin) return a_is_less ? a : b;
      if (op == Operator::kMax) return a_is_less ? b : a;
      const T result = op == Operator::kSum ? a + b : a * b;
      return std::isnan(result) ? kNan : result;
    }
  }
};

}  // namespace scalar

namespace portable {
constexpr size_t kVectorBytes = 16;
#define PREREG_TARGET
#include "core/reduction_vector.inc"
#undef PREREG_TARGET
}  // namespace portable

#ifdef __x86_64__
namespace avx2 {
constexpr size_t kVectorBytes = 32;
#define PREREG_TARGET [[gnu::target("avx2")]]
#include "core/reduction_vector.inc"
#undef PREREG_TARGET
}  // namespace avx2

namespace avx512 {
constexpr size_t kVectorBytes = 64;
#define PREREG_TARGET [[gnu::target("avx512f,avx512bw,avx512dq")]]
#include "core/reduction_vector.inc"
#undef PREREG_TARGET
}  // namespace avx512
#endif

}  // namespace

std::vector<ReductionPath> SupportedReductionPaths() {
  std::vector<ReductionPath> paths{{"scalar", KernelTable<scalar::Kernels>::Find},
                                   {"portable", KernelTable<portable::Kernels>::Find}};
#ifdef __x86_64__
  if (__builtin_cpu_supports("avx2")) paths.push_back({"avx2", KernelTable<avx2::Kernels>::Find});
  if (__builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512bw") && __builtin_cpu_supports("avx512dq")) {
    paths.push_back({"avx512", KernelTable<avx512::Kernels>::Find});
  }
#endif
  return paths;
}

}  // namespace prereg
