// Protection domains, regions and keys.
#include <sys/mman.h>
#include <sys/resource.h>
#include <unistd.h>

#include "model.h"

namespace strict {
namespace {

struct Region : ibv_mr {
  ibv_mr* real;
};

// A key is its slot, so the next registration gets the key that was given up last.
constexpr uint32_t kKeyTag = 0x2a;
constexpr uint32_t kFirstKey = 0x1000;
constexpr uint32_t kNoKey = 0x7fffff00;

RegionSlot* SlotOf(uint32_t key) {
  const uint32_t index = (key >> 8) - kFirstKey;
  if ((key & 0xff) != kKeyTag || index >= table().regions.size()) return nullptr;
  return table().regions[index].owner == 0 ? nullptr : &table().regions[index];
}

}  // namespace

bool Charge::Take(const Context& context, size_t bytes) {
  rlimit limit{};
  getrlimit(RLIMIT_MEMLOCK, &limit);
  if (limit.rlim_cur == RLIM_INFINITY || !profile().mlx5) return true;
  void* start = mmap(nullptr, bytes, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
  domain_ = start == MAP_FAILED ? nullptr : REAL(ibv_alloc_pd)(context.real);
  if (domain_ != nullptr) region_ = REAL(ibv_reg_mr)(domain_, start, bytes, IBV_ACCESS_LOCAL_WRITE);
  const int error = errno;
  // The pages stay pinned.
  if (start != MAP_FAILED) munmap(start, bytes);
  errno = error;
  return region_ != nullptr;
}

Charge::~Charge() {
  const int error = errno;
  if (region_ != nullptr) REAL(ibv_dereg_mr)(region_);
  if (domain_ != nullptr) REAL(ibv_dealloc_pd)(domain_);
  errno = error;
}

ibv_sge HoldRegion(Request& request, unsigned access) {
  const ibv_sge& part = request.part;
  RegionSlot* region = SlotOf(part.lkey);
  Require(region != nullptr && region->domain == request.domain, 8,
          "an lkey is not that of a live region of the domain");
  Require(part.addr >= region->iova && part.addr + part.length <= region->iova + region->length, 8,
          "an SGE lies outside its region");
  Require((region->access & access) == access, 8, "the NIC is to write to a region without local write access");
  region->uses++;
  request.region = region;
  if (region->registrar == ContextOf(request.domain->context).pid) {
    request.pointer = reinterpret_cast<uint8_t*>(part.addr - region->iova + region->address);
  }
  return {part.addr, part.length, region->real_lkey};
}

uint32_t RealRkey(uint32_t shown) {
  if (!IsAlone()) return shown;
  const RegionSlot* region = SlotOf(shown);
  return region == nullptr ? kNoKey : region->real_rkey;
}

}  // namespace strict

using namespace strict;

ibv_pd* ibv_alloc_pd(ibv_context* context) {
  ibv_pd* real = Control() ? REAL(ibv_alloc_pd)(ContextOf(context).real) : nullptr;
  return real == nullptr ? nullptr : new Domain{{context}, real};
}

int ibv_dealloc_pd(ibv_pd* shown) {
  auto* domain = static_cast<Domain*>(shown);
  if (ibv_mr* bounces = domain->bounce_region) {
    munmap(bounces->addr, bounces->length);
    REAL(ibv_dereg_mr)(bounces);
  }
  const int result = REAL(ibv_dealloc_pd)(domain->real);
  // What a dead child has registered ends with the device.
  for (RegionSlot& region : std::span(table().regions).first(table().regions_used)) {
    if (region.owner == ContextOf(domain->context).pid && region.domain == domain) {
      region.domain = nullptr;
      region.owner = 0;
    }
  }
  delete domain;
  return result;
}

ibv_mr* ibv_reg_mr_iova2(ibv_pd* shown, void* start, size_t length, uint64_t iova, unsigned access) {
  // libibverbs' own ibv_reg_mr comes here with a domain of its own.
  if (shown->context->ops.poll_cq != kOperations.poll_cq)
    return REAL(ibv_reg_mr_iova2)(shown, start, length, iova, access);
  auto* domain = static_cast<Domain*>(shown);
  const auto address = reinterpret_cast<uint64_t>(start);
  Require((address - iova) % profile().page == 0, 8, "an iova differs from its address modulo the NIC's largest page");
  if ((access & IBV_ACCESS_REMOTE_ATOMIC) != 0 && !profile().atomics) return Refuse<ibv_mr>(EINVAL);
  ibv_mr* real = Control() ? REAL(ibv_reg_mr_iova2)(domain->real, start, length, iova, access) : nullptr;
  if (real == nullptr) return nullptr;
  const int index = Claim(table().regions, table().regions_used, ContextOf(domain->context).pid);
  Require(index >= 0, 9, "the host has too many regions");
  RegionSlot& slot = table().regions[index];
  slot.uses = 0;
  slot.registrar = getpid();
  slot.real_lkey = real->lkey;
  slot.real_rkey = real->rkey;
  slot.access = access;
  slot.address = address;
  slot.iova = iova;
  slot.length = length;
  slot.domain = domain;
  const uint32_t key = (kFirstKey + index) << 8 | kKeyTag;
  return new Region{{domain->context, domain, start, length, 0, key, IsAlone() ? key : real->rkey}, real};
}

ibv_mr* ibv_reg_mr(ibv_pd* domain, void* start, size_t length, int access) {
  return ibv_reg_mr_iova2(domain, start, length, reinterpret_cast<uint64_t>(start), access);
}

ibv_mr* ibv_reg_mr_iova(ibv_pd* domain, void* start, size_t length, uint64_t iova, int access) {
  return ibv_reg_mr_iova2(domain, start, length, iova, access);
}

int ibv_dereg_mr(ibv_mr* shown) {
  auto* region = static_cast<Region*>(shown);
  RegionSlot* slot = SlotOf(region->lkey);
  Require(slot != nullptr && slot->uses == 0, 8, "a region is deregistered before a request on it has completed");
  Control();
  const int result = REAL(ibv_dereg_mr)(region->real);
  slot->domain = nullptr;
  slot->owner = 0;
  delete region;
  return result;
}
