#pragma once

#include <napi.h>

namespace prereg {

// Functions that reach the memory behind typed arrays.
void ExportViews(Napi::Env env, Napi::Object exports);

}  // namespace prereg
