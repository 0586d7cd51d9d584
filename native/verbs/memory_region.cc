#include "verbs/memory_region.h"

#include <dlfcn.h>

#include "common/values.h"
#include "verbs/context.h"

namespace prereg {
namespace {

// A reference to an ArrayBuffer does not hold its memory: the buffer can be transferred away and then collected.
// Node-API has no way to hold it, so this calls v8::ArrayBuffer::GetBackingStore, unchanged since Node 14. It is
// looked up by name so that one binary serves every Node.
std::shared_ptr<void> HoldBackingStore(const Napi::Value& view) {
  using Getter = std::shared_ptr<void> (*)(napi_value);
  static const auto get = reinterpret_cast<Getter>(dlsym(RTLD_DEFAULT, "_ZN2v811ArrayBuffer15GetBackingStoreEv"));
  if (get == nullptr) ThrowErrno(view.Env(), "v8::ArrayBuffer::GetBackingStore", ENOSYS);
  return get(view.IsDataView() ? view.As<Napi::DataView>().ArrayBuffer() : view.As<Napi::TypedArray>().ArrayBuffer());
}

}  // namespace

Napi::Function MemoryRegion::Define(Napi::Env env) {
  return DefineClass(
      env, "MemoryRegion",
      {InstanceMethod<&MemoryRegion::ReleaseView>("releaseView"), InstanceMethod<&MemoryRegion::Close>("close")});
}

// Takes (context, access, view) or (context, access, address, length).
MemoryRegion::MemoryRegion(const Napi::CallbackInfo& info) : ObjectWrap(info) {
  const std::shared_ptr<Domain> domain = ToWrapper<Context>(info[0]).domain();
  const auto access = ToUnsigned<unsigned>(info[1]);
  const bool is_view = !info[2].IsNumber();
  const std::span<std::byte> memory = is_view ? ToSpan(info[2]) : std::span(ToPointer(info[2]), ToUnsigned(info[3]));
  if (is_view) backing_store_ = HoldBackingStore(info[2]);

  region_.reset(Check(info.Env(), "ibv_reg_mr", ibv_reg_mr(domain->pd, memory.data(), memory.size(), access)),
                [domain](ibv_mr* region) { ibv_dereg_mr(region); });

  Napi::Object self = info.This().As<Napi::Object>();
  self.Set("lkey", region_->lkey);
  self.Set("rkey", region_->rkey);
  self.Set("address", FromPointer(info.Env(), memory.data()));
  self.Set("length", static_cast<double>(memory.size()));
}

// For a region with no remote rights that no work request will name again.
void MemoryRegion::ReleaseView(const Napi::CallbackInfo&) { backing_store_.reset(); }

void MemoryRegion::Close(const Napi::CallbackInfo&) {
  region_.reset();
  backing_store_.reset();
}

}  // namespace prereg
