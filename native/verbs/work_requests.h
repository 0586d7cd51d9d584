#pragma once

#include <infiniband/verbs.h>
#include <napi.h>

#include <array>

namespace prereg {

constexpr size_t kMaxChain = 64;

// Work requests, linked for one post, from the table that lib/verbs/work-requests.ts fills.
template <typename Request>
class Chain {
 public:
  Chain(const Napi::Value& table, const Napi::Value& count);

  Request* first() { return requests_.data(); }

 private:
  std::array<Request, kMaxChain> requests_;
  std::array<ibv_sge, kMaxChain> parts_;
};

}  // namespace prereg
