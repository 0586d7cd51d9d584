// What belongs to the whole process, or to V8, and has no call in Node's JavaScript.
#pragma once

#include <napi.h>

namespace prereg {

void ExportProcess(Napi::Env env, Napi::Object exports);

}  // namespace prereg
