// The addon that links libibverbs.
#include <napi.h>

#include "common/values.h"
#include "lwk/partition.h"
#include "lwk/proxy.h"
#include "verbs/cm_channel.h"
#include "verbs/completion_queue.h"
#include "verbs/context.h"
#include "verbs/datagram_port.h"
#include "verbs/memory_region.h"
#include "verbs/queue_pair.h"
#include "verbs/shared_receive_queue.h"

static Napi::Value DescribeStatus(const Napi::CallbackInfo& info) {
  const auto status = static_cast<ibv_wc_status>(prereg::ToUnsigned<uint8_t>(info[0]));
  return Napi::String::New(info.Env(), ibv_wc_status_str(status));
}

static Napi::Object Init(Napi::Env env, Napi::Object exports) {
  exports.Set("listDevices", Napi::Function::New<prereg::ListDevices>(env));
  exports.Set("scattersToCompletions", Napi::Function::New<prereg::ScattersToCompletions>(env));
  exports.Set("takeNicAddresses", Napi::Function::New<prereg::TakeNicAddresses>(env));
  exports.Set("describeStatus", Napi::Function::New<DescribeStatus>(env));
  exports.Set("Context", prereg::Context::Define(env));
  exports.Set("MemoryRegion", prereg::MemoryRegion::Define(env));
  exports.Set("CompletionQueue", prereg::CompletionQueue::Define(env));
  exports.Set("QueuePair", prereg::QueuePair::Define(env));
  exports.Set("SharedReceiveQueue", prereg::SharedReceiveQueue::Define(env));
  exports.Set("DatagramPort", prereg::DatagramPort::Define(env));
  exports.Set("CmChannel", prereg::CmChannel::Define(env));
  exports.Set("Partition", prereg::Partition::Define(env));
  exports.Set("Proxy", prereg::Proxy::Define(env));
  return exports;
}

NODE_API_MODULE(prereg_verbs, Init)
