#include "verbs/memory_region.h"

#include <dlfcn.h>

#include <atomic>

#include "common/values.h"
#include "verbs/context.h"

namespace prereg {
namespace {

using BackingStoreGetter = std::shared_ptr<void> (*)(napi_value);

// It is looked up by name, so that one binary serves every Node. V8 16 moves it to a base class.
BackingStoreGetter FindGetBackingStore() {
  for (const char* name : {"_ZN2v811ArrayBuffer15GetBackingStoreEv", "_ZN2v815ArrayBufferBase15GetBackingStoreEv"}) {
    if (void* found = dlsym(RTLD_DEFAULT, name)) return reinterpret_cast<BackingStoreGetter>(found);
  }
  return nullptr;
}

// A reference to an ArrayBuffer does not hold its memory: the buffer can be transferred away and then collected.
// Node-API has no way to hold it, so this asks V8.
std::shared_ptr<void> HoldBackingStore(const Napi::Value& view) {
  static const BackingStoreGetter get = FindGetBackingStore();
  if (get == nullptr) ThrowErrno(view.Env(), "v8::ArrayBuffer::GetBackingStore", ENOSYS);
  return get(view.IsDataView() ? view.As<Napi::DataView>().ArrayBuffer() : view.As<Napi::TypedArray>().ArrayBuffer());
}

}  // namespace

Napi::Value TakeNicAddresses(const Napi::CallbackInfo& info) {
  // Above every pointer, by which other regions go, and within JavaScript's safe integers.
  static std::atomic<uint64_t> next{uint64_t{1} << 48};
  constexpr uint64_t kEnd = uint64_t{1} << 53;

  const uint64_t address = ToUnsigned(info[0]);
  const uint64_t bytes = ToUnsigned(info[1]);
  const uint64_t mask = ToUnsigned(info[2]) - 1;
  uint64_t unused = next.load();
  uint64_t start = 0;
  do {
    start = unused + ((address - unused) & mask);
    if (start + bytes >= kEnd) return info.Env().Undefined();
  } while (!next.compare_exchange_weak(unused, start + bytes));
  return Napi::Number::New(info.Env(), static_cast<double>(start));
}

Napi::Function MemoryRegion::Define(Napi::Env env) {
  return DefineClass(
      env, "MemoryRegion",
      {InstanceMethod<&MemoryRegion::ReleaseView>("releaseView"), InstanceMethod<&MemoryRegion::Close>("close")});
}

// Takes (context, access, view) or (context, access, address, length), and then the NIC's address if it differs.
MemoryRegion::MemoryRegion(const Napi::CallbackInfo& info) : ObjectWrap(info) {
  const std::shared_ptr<Domain> domain = ToWrapper<Context>(info[0]).domain();
  const auto access = ToUnsigned<unsigned>(info[1]);
  const bool is_view = !info[2].IsNumber();
  const std::span<std::byte> memory = is_view ? ToSpan(info[2]) : std::span(ToPointer(info[2]), ToUnsigned(info[3]));
  if (is_view) backing_store_ = HoldBackingStore(info[2]);

  ibv_mr* made = info[4].IsUndefined()
                     ? ibv_reg_mr(domain->pd, memory.data(), memory.size(), access)
                     : ibv_reg_mr_iova(domain->pd, memory.data(), memory.size(), ToUnsigned(info[4]), access);
  region_.reset(Check(info.Env(), "ibv_reg_mr", made), [domain](ibv_mr* region) { ibv_dereg_mr(region); });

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
