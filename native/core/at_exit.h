// What a rank tells its launcher at exit. Node prints an uncaught error only after JavaScript's `exit` handlers, so an
// abort from one of those would have the rank killed before it has shown why.
#pragma once

#include <napi.h>

#include <functional>

namespace prereg {

// Runs `action` as the process exits, once the launcher has read its output. It replaces any earlier action.
void AtExit(std::function<void()> action);

void ExportAtExit(Napi::Env env, Napi::Object exports);

}  // namespace prereg
