#pragma once

#include <napi.h>

namespace prereg {

// Exports `exchangeHeaders`, the first step of every collective in shared memory, and all of a small one.
void ExportHeaders(Napi::Env env, Napi::Object exports);

}  // namespace prereg
