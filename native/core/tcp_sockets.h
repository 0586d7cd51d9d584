#pragma once

#include <napi.h>

namespace prereg {

// Non-blocking TCP sockets behind one descriptor to wait on. Node's own need the event loop, and copy what they read.
void ExportTcpSockets(Napi::Env env, Napi::Object exports);

}  // namespace prereg
