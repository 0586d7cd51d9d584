// The addon that needs no RDMA library.
#include <napi.h>
#include <unistd.h>

#include "core/address_range.h"
#include "core/at_exit.h"
#include "core/atomics.h"
#include "core/blocks.h"
#include "core/control_sockets.h"
#include "core/copy.h"
#include "core/event_loop.h"
#include "core/headers.h"
#include "core/pmix.h"
#include "core/process.h"
#include "core/reductions.h"
#include "core/tcp_sockets.h"
#include "core/views.h"

static Napi::Object Init(Napi::Env env, Napi::Object exports) {
  exports.Set("pageSize", getpagesize());
  exports.Set("AddressRange", prereg::AddressRange::Define(env));
  exports.Set("ControlSockets", prereg::ControlSockets::Define(env));
  prereg::ExportAtExit(env, exports);
  prereg::ExportAtomics(env, exports);
  prereg::ExportBlocks(env, exports);
  prereg::ExportCopy(env, exports);
  prereg::ExportEventLoop(env, exports);
  prereg::ExportPmix(env, exports);
  prereg::ExportProcess(env, exports);
  prereg::ExportTcpSockets(env, exports);
  prereg::ExportViews(env, exports);
  prereg::ExportReductions(env, exports);
  prereg::ExportHeaders(env, exports);
  return exports;
}

NODE_API_MODULE(prereg_core, Init)
