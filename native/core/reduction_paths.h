#pragma once

#include <cstddef>
#include <cstdint>
#include <string_view>
#include <type_traits>
#include <vector>

namespace prereg {

// lib/mpi/collectives numbers the operators and the elements in the same order.
enum class Operator : uint8_t { kSum, kProd, kMin, kMax, kAnd, kOr, kXor };
enum class Element : uint8_t { kI8, kU8, kI16, kU16, kI32, kU32, kI64, kU64, kF32, kF64 };

constexpr size_t SizeOf(Element element) {
  if (element >= Element::kF32) return element == Element::kF32 ? 4 : 8;
  return size_t{1} << (static_cast<unsigned>(element) / 2);
}

// The arrays may have any alignment. An output is the very memory of an input, or lies apart from it.
struct Operands {
  std::byte* out;
  std::byte* second_out;  // May be null.
  const std::byte* left;
  const std::byte* right;
  size_t bytes;
};

// Every NaN that a kernel yields is the same one. Which payload a CPU would keep depends on the order in which the
// compiler put the operands, and ranks that take different paths must still get the same bits.
using Kernel = void (*)(const Operands&);

struct ReductionPath {
  std::string_view name;
  // Null if the element has no such operator.
  Kernel (*find)(Operator, Element);
};

// The paths that this CPU can run, from the scalar reference to the fastest.
std::vector<ReductionPath> SupportedReductionPaths();

// Picks Kernels<T, op>::Run.
template <template <typename, Operator> class Kernels>
class KernelTable {
 public:
  static Kernel Find(Operator op, Element element) {
    switch (element) {
      case Element::kI8:
        return FindFor<int8_t, uint8_t>(op);
      case Element::kU8:
        return FindFor<uint8_t>(op);
      case Element::kI16:
        return FindFor<int16_t, uint16_t>(op);
      case Element::kU16:
        return FindFor<uint16_t>(op);
      case Element::kI32:
        return FindFor<int32_t, uint32_t>(op);
      case Element::kU32:
        return FindFor<uint32_t>(op);
      case Element::kI64:
        return FindFor<int64_t, uint64_t>(op);
      case Element::kU64:
        return FindFor<uint64_t>(op);
      case Element::kF32:
        return FindFor<float>(op);
      case Element::kF64:
        return FindFor<double>(op);
    }
    return nullptr;
  }

 private:
  // The sign matters only to comparisons, and unsigned arithmetic wraps.
  template <typename T, typename Wrapping = T>
  static Kernel FindFor(Operator op) {
    if (op == Operator::kSum) return Kernels<Wrapping, Operator::kSum>::Run;
    if (op == Operator::kProd) return Kernels<Wrapping, Operator::kProd>::Run;
    if (op == Operator::kMin) return Kernels<T, Operator::kMin>::Run;
    if (op == Operator::kMax) return Kernels<T, Operator::kMax>::Run;
    if constexpr (std::is_integral_v<T>) {
      if (op == Operator::kAnd) return Kernels<uint8_t, Operator::kAnd>::Run;
      if (op == Operator::kOr) return Kernels<uint8_t, Operator::kOr>::Run;
      if (op == Operator::kXor) return Kernels<uint8_t, Operator::kXor>::Run;
    }
    return nullptr;
  }
};

}  // namespace prereg
