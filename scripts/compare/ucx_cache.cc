// Times hits in UCX's registration cache, for ucx.js.
// Standard input gives the number of live buffers, their size, the length of the walk and its buffer numbers. Each
// further number asks for that many passes over the walk, and is answered with the nanoseconds of one hit.
#include <sys/mman.h>
#include <ucm/api/ucm.h>
extern "C" {
#include <ucs/memory/rcache.h>
}

#include <chrono>
#include <cstdlib>
#include <iostream>
#include <vector>

namespace {

constexpr size_t kPage = 4096;
constexpr int kReadWrite = PROT_READ | PROT_WRITE;
constexpr size_t kKeptResults = 1024;

struct Region {
  ucs_rcache_region_t base;
  uint32_t key;
};

struct Result {
  uint32_t key;
  uintptr_t offset;
};

uint32_t misses = 0;

void Require(bool holds, const char* failure) {
  if (holds) return;
  std::cerr << "ucx-cache: " << failure << '\n';
  std::exit(1);
}

ucs_rcache_t* CreateCache() {
  static const ucs_rcache_ops_t operations = {
      [](void*, ucs_rcache_t*, void*, ucs_rcache_region_t* region, uint16_t) {
        reinterpret_cast<Region*>(region)->key = ++misses;
        return UCS_OK;
      },
      [](void*, ucs_rcache_t*, ucs_rcache_region_t*) {},
      [](void*, ucs_rcache_t*, ucs_rcache_region_t*, char*, size_t) {},
  };
  ucs_rcache_params_t parameters{};
  parameters.region_struct_size = sizeof(Region);
  parameters.alignment = parameters.max_alignment = kPage;
  parameters.ucm_events = UCM_EVENT_VM_UNMAPPED;
  parameters.ops = &operations;
  parameters.max_regions = parameters.max_size = parameters.max_unreleased = SIZE_MAX;
  ucs_rcache_t* cache = nullptr;
  Require(ucs_rcache_create(&parameters, "compare", nullptr, &cache) == UCS_OK, "the cache could not be created");
  return cache;
}

inline Result Register(ucs_rcache_t* cache, char* address, size_t bytes) {
  ucs_rcache_region_t* region = nullptr;
  Require(ucs_rcache_get(cache, address, bytes, kReadWrite, nullptr, &region) == UCS_OK, "a look-up failed");
  const Result result{reinterpret_cast<Region*>(region)->key,
                      reinterpret_cast<uintptr_t>(address) - region->super.start};
  ucs_rcache_region_put(cache, region);
  return result;
}

}  // namespace

int main() {
  size_t live = 0, bytes = 0, steps = 0;
  Require(std::cin >> live >> bytes >> steps && steps > 0, "the input has no walk");
  void* memory = mmap(nullptr, live * bytes, kReadWrite, MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE, -1, 0);
  Require(memory != MAP_FAILED, "mmap failed");
  std::vector<char*> walk(steps);
  for (char*& address : walk) {
    size_t buffer = 0;
    Require(std::cin >> buffer && buffer < live, "the walk leaves the buffers");
    address = static_cast<char*>(memory) + buffer * bytes;
  }

  ucs_rcache_t* cache = CreateCache();
  for (size_t i = 0; i < live; i++) Register(cache, static_cast<char*>(memory) + i * bytes, bytes);

  std::vector<Result> results(kKeptResults);
  for (size_t passes = 0; std::cin >> passes;) {
    const auto start = std::chrono::steady_clock::now();
    for (size_t pass = 0; pass < passes; pass++) {
      for (size_t i = 0; i < steps; i++) results[i % kKeptResults] = Register(cache, walk[i], bytes);
    }
    const std::chrono::duration<double, std::nano> elapsed = std::chrono::steady_clock::now() - start;
    Require(misses == live && results[0].key != 0, "a timed look-up was not a hit");
    std::cout << elapsed.count() / static_cast<double>(passes * steps) << std::endl;
  }
  ucs_rcache_destroy(cache);
}
