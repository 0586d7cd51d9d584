#pragma once

#include <napi.h>

namespace prereg {

// Exports `reduce`, on the fastest path that this CPU has, and `reducePaths`, the same function on each path by name.
void ExportReductions(Napi::Env env, Napi::Object exports);

}  // namespace prereg
