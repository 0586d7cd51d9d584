#pragma once

#include <napi.h>

namespace prereg {

// The functions behind lib/base/copy.ts.
void ExportCopy(Napi::Env env, Napi::Object exports);

}  // namespace prereg
