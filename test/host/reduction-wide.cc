// Runs the vector kernels at AVX-512's width on any CPU, with the baseline's instructions, against the scalar ones.
#include <cstdio>
#include <random>

#include "core/reduction_paths.cc"

namespace prereg::wide {
constexpr size_t kVectorBytes = 64;
#define PREREG_TARGET
#include "core/reduction_vector.inc"
}  // namespace prereg::wide

int main() {
  using namespace prereg;
  // Runs of these bytes make zeros of both signs, infinities, NaNs and the limits of the integers.
  constexpr unsigned char kBytes[] = {0, 0, 0, 0, 0, 0, 0x80, 0x7f, 0xff, 0xf0, 0x01, 0x3f};
  std::mt19937 random(1);
  int kernels = 0;
  for (int code = 0; code < 70; code++) {
    const auto op = static_cast<Operator>(code % 7);
    const auto element = static_cast<Element>(code / 7);
    const Kernel wide = KernelTable<wide::Kernels>::Find(op, element);
    if (wide == nullptr) continue;
    for (size_t count = 0; count < 200; count++) {
      const size_t bytes = count * SizeOf(element);
      std::vector<std::byte> actual(4 * bytes + 128);
      for (std::byte& byte : actual) byte = std::byte{kBytes[random() % sizeof kBytes]};
      std::vector<std::byte> expected = actual;
      const auto operands = [&](std::vector<std::byte>& memory) {
        std::byte* start = memory.data() + count % 64;
        return Operands{start, start + bytes + 1, start + 2 * bytes + 3, start + 3 * bytes + 6, bytes};
      };
      wide(operands(actual));
      KernelTable<scalar::Kernels>::Find(op, element)(operands(expected));
      if (actual != expected) {
        std::printf("operator %d differs on %zu of element %d\n", code % 7, count, code / 7);
        return 1;
      }
    }
    kernels++;
  }
  std::printf("%d kernels agree\n", kernels);
}
