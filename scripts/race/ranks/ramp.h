// The untimed writing of inputs and checking of outputs. The longer they take, the more of the arrays has left the
// caches when the timing starts, so C's ranks and ours run this same code.
#pragma once

#include <stdbool.h>

static inline void write_ramp(double* array, int count, double first) {
  for (int i = 0; i < count; i++) array[i] = first + i;
}

static inline bool is_ramp(const double* array, int count, double first, double step) {
  int wrong = 0;
  for (int i = 0; i < count; i++) wrong += array[i] != first + step * i;
  return wrong == 0;
}
