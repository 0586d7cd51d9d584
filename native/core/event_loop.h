#pragma once

#include <napi.h>

namespace prereg {

// The clock, timers and descriptors: all that the library needs of the event loop, or in its place.
void ExportEventLoop(Napi::Env env, Napi::Object exports);

}  // namespace prereg
