#pragma once

#include <napi.h>

#include <span>

#include "core/reduction_paths.h"

namespace prereg {

constexpr size_t kMaxArrays = 32;

// That of the fastest path. Null if there is none.
Kernel FindKernel(int op, int element);

// Each output gets the two or more inputs, combined in their order. An output may be any of the inputs.
void ReduceArrays(Kernel kernel, std::span<const std::byte* const> inputs, std::span<std::byte* const> outputs,
                  size_t bytes);

// Exports `reduce`, on the fastest path that this CPU has, and `reducePaths`, the same function on each path by name.
void ExportReductions(Napi::Env env, Napi::Object exports);

}  // namespace prereg
