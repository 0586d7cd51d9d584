#pragma once

#include <napi.h>

namespace prereg {

// The CPU's atomics on 64-bit words that have an address and no typed array, as those of another process do.
void ExportAtomics(Napi::Env env, Napi::Object exports);

}  // namespace prereg
