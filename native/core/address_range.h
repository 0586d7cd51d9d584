#pragma once

#include <napi.h>

#include <memory>
#include <span>
#include <vector>

#include "common/descriptor.h"

namespace prereg {

// A reserved range of addresses, inside which memory is mapped. It stays mapped while an ArrayBuffer points into it.
class AddressRange : public Napi::ObjectWrap<AddressRange> {
 public:
  static Napi::Function Define(Napi::Env env);
  explicit AddressRange(const Napi::CallbackInfo& info);

 private:
  struct Reservation;

  std::span<std::byte> Part(const Napi::CallbackInfo& info) const;
  Napi::Value MapMemfd(const Napi::CallbackInfo& info);
  Napi::Value Collapse(const Napi::CallbackInfo& info);
  void MapSealed(const Napi::CallbackInfo& info);
  void MapAnonymous(const Napi::CallbackInfo& info);
  void Unmap(const Napi::CallbackInfo& info);
  void RemovePages(const Napi::CallbackInfo& info);
  void Discard(const Napi::CallbackInfo& info);
  Napi::Value CreateBuffer(const Napi::CallbackInfo& info);
  Napi::Value TakeCollected(const Napi::CallbackInfo& info);
  void CloseDescriptors(const Napi::CallbackInfo& info);
  void Close(const Napi::CallbackInfo& info);

  std::shared_ptr<Reservation> reservation_;
  std::vector<Descriptor> memfds_;
  bool has_huge_pages_ = false;
};

}  // namespace prereg
