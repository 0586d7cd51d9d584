#pragma once

#include <napi.h>

#include <cstddef>

namespace prereg {

// As memmove.
void MoveBytes(std::byte* target, const std::byte* source, size_t bytes);

// The functions behind lib/base/copy.ts.
void ExportCopy(Napi::Env env, Napi::Object exports);

}  // namespace prereg
