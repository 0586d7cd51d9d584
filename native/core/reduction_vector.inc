// The vector kernels. A target attribute cannot depend on a template's arguments, so this file is included once for
// each instruction set, inside a namespace that defines kVectorBytes, and with PREREG_TARGET as that attribute.

template <typename T, Operator op>
class Kernels {
 public:
  PREREG_TARGET static void Run(const Operands& operands) {
    // A local copy, so that the compiler need not assume that the stores alias it.
    const Operands local = operands;
    size_t done = 0;
    for (; done + kVectorBytes <= local.bytes; done += kVectorBytes) Step(local, done, kVectorBytes);
    for (; done < local.bytes; done += sizeof(T)) Step(local, done, sizeof(T));
  }

 private:
  using Vector [[gnu::vector_size(kVectorBytes)]] = T;
  using Bits [[gnu::vector_size(kVectorBytes)]] = std::conditional_t<sizeof(T) == 8, int64_t, int32_t>;

  [[gnu::always_inline]] PREREG_TARGET static void Step(const Operands& operands, size_t offset, size_t bytes) {
    Vector a{};
    Vector b{};
    std::memcpy(&a, operands.left + offset, bytes);
    std::memcpy(&b, operands.right + offset, bytes);
    if constexpr (std::is_integral_v<T>) {
      CombineIntegers(a, b);
    } else {
      CombineFloats(a, b);
    }
    std::memcpy(operands.out + offset, &a, bytes);
    if (operands.second_out != nullptr) std::memcpy(operands.second_out + offset, &a, bytes);
  }

  [[gnu::always_inline]] PREREG_TARGET static void CombineIntegers(Vector& a, const Vector& b) {
    if constexpr (op == Operator::kSum) a += b;
    if constexpr (op == Operator::kProd) a *= b;
    if constexpr (op == Operator::kMin) a = a < b ? a : b;
    if constexpr (op == Operator::kMax) a = a > b ? a : b;
    if constexpr (op == Operator::kAnd) a &= b;
    if constexpr (op == Operator::kOr) a |= b;
    if constexpr (op == Operator::kXor) a ^= b;
  }

  [[gnu::always_inline]] PREREG_TARGET static void CombineFloats(Vector& a, const Vector& b) {
    const Vector nan = std::numeric_limits<T>::quiet_NaN() - Vector{};
    if constexpr (op == Operator::kSum || op == Operator::kProd) {
      const Vector result = op == Operator::kSum ? a + b : a * b;
      a = result == result ? result : nan;
    } else {
      // Equal values can differ only in the sign of a zero, and -0 is the lesser.
      const Bits a_bits = reinterpret_cast<Bits>(a);
      const Bits b_bits = reinterpret_cast<Bits>(b);
      const Vector tie = reinterpret_cast<Vector>(op == Operator::kMin ? a_bits | b_bits : a_bits & b_bits);
      Vector result = a == b ? tie : nan;
      result = a < b ? (op == Operator::kMin ? a : b) : result;
      a = b < a ? (op == Operator::kMin ? b : a) : result;
    }
  }
};
