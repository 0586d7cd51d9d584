#pragma once

#include <napi.h>

namespace prereg {

// Packs a strided part of an array into contiguous memory, and unpacks it.
void ExportBlocks(Napi::Env env, Napi::Object exports);

}  // namespace prereg
