#include "verbs/completion_queue.h"

#include <endian.h>

#include <array>

#include "common/values.h"
#include "verbs/context.h"

namespace prereg {

// lib/verbs/completion-queue.ts reads this layout.
struct Completion {
  uint32_t id, status, bytes, immediate, queue_pair;
};

namespace {
constexpr int kBatch = 64;
}

Napi::Function CompletionQueue::Define(Napi::Env env) {
  return DefineClass(env, "CompletionQueue",
                     {
                         InstanceMethod<&CompletionQueue::Poll>("poll"),
                         InstanceMethod<&CompletionQueue::Arm>("arm"),
                         InstanceMethod<&CompletionQueue::Close>("close"),
                     });
}

CompletionQueue::CompletionQueue(const Napi::CallbackInfo& info) : ObjectWrap(info) {
  const std::shared_ptr<Domain> domain = ToWrapper<Context>(info[0]).domain();
  queue_.reset(Check(info.Env(), "ibv_create_cq",
                     ibv_create_cq(domain->context, ToUnsigned<int>(info[1]), ToPointer(info[2]), domain->channel,
                                   domain->CompletionVector())),
               [domain](ibv_cq* queue) { ibv_destroy_cq(queue); });

  const auto batch = Napi::Uint32Array::New(info.Env(), kBatch * sizeof(Completion) / sizeof(uint32_t));
  batch_ = ToSpan<Completion>(batch).data();
  batch_owner_ = Napi::Persistent(batch.As<Napi::Object>());
  info.This().As<Napi::Object>().Set("batch", batch);
}

Napi::Value CompletionQueue::Poll(const Napi::CallbackInfo& info) {
  std::array<ibv_wc, kBatch> polled;
  const int count = ibv_poll_cq(queue().get(), kBatch, polled.data());
  if (count < 0) ThrowErrno(info.Env(), "ibv_poll_cq", EIO);
  for (int i = 0; i < count; i++) {
    const ibv_wc& each = polled[i];
    // A failed completion promises only its id, its status and its queue pair.
    const bool succeeded = each.status == IBV_WC_SUCCESS;
    batch_[i] = {static_cast<uint32_t>(each.wr_id), each.status, succeeded ? each.byte_len : 0,
                 succeeded && (each.wc_flags & IBV_WC_WITH_IMM) != 0 ? be32toh(each.imm_data) : 0, each.qp_num};
  }
  return Napi::Number::New(info.Env(), count);
}

void CompletionQueue::Arm(const Napi::CallbackInfo& info) {
  Check(info.Env(), "ibv_req_notify_cq", ibv_req_notify_cq(queue().get(), 0));
}

void CompletionQueue::Close(const Napi::CallbackInfo&) { queue_.reset(); }

}  // namespace prereg
