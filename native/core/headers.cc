// lib/mpi/collectives/shared/group.ts has the protocol, areas.ts the layout, and exchange.ts the meaning of the
// numbers. It is one call, so that a small collective spends little time in JavaScript, compiled or not.
#include "core/headers.h"

#include <sched.h>

#include <array>
#include <atomic>
#include <cstring>
#include <span>

#include "common/values.h"
#include "core/copy.h"
#include "core/reductions.h"

namespace prereg {
namespace {

constexpr int32_t kEager = 1;
constexpr size_t kPayloadRoom = size_t{32} << 10;

struct alignas(1024) Header {
  int32_t stamp, phase, tenant, step;
  double signature, count;
  int32_t flags, input_region;
  std::array<std::byte, 88> inline_data;
};

struct Area {
  int32_t tenant, entered;
  std::array<Header, 2> headers;
  alignas(4096) std::array<std::array<std::byte, kPayloadRoom>, 2> payloads;
};

// The addresses are doubles. The caller keeps them valid, and `area` is 0 until it is mapped.
struct Member {
  double area, asleep_flag;
  // Which of its headers is that of this collective, and the flags in it, as they were read.
  int32_t tenant, header, flags, unused;
};

enum class Outcome : int32_t { kWaiting, kMustWake, kMismatch, kNotEager, kDone };

struct Exchange {
  double signature, count, input, output;
  int32_t size, index, tag, phase, flags, is_pairwise;
  int32_t eager_bytes, is_sender, first, end, offset, bytes, op, element;
  // `passed` counts the peers whose headers have been seen, and is -1 until ours is published.
  int32_t polls, is_crowded, passed;
  Outcome outcome;
  // With kWaiting and kMismatch.
  int32_t culprit, unused;
  std::array<Member, kMaxArrays> members;
};

static_assert(offsetof(Area, headers) == 1024 && offsetof(Area, payloads) == 4096);
static_assert(offsetof(Header, inline_data) == 40 && offsetof(Exchange, members) == 28 * sizeof(int32_t));

int32_t Acquire(int32_t& word) { return std::atomic_ref(word).load(std::memory_order_acquire); }

Header& HeaderOf(const Member& member) { return PointerTo<Area>(member.area)->headers[member.header]; }

std::byte* PayloadOf(const Exchange& exchange, const Member& member) {
  const bool is_inline = static_cast<size_t>(exchange.eager_bytes) <= sizeof(Header::inline_data);
  return is_inline ? HeaderOf(member).inline_data.data() : PointerTo<Area>(member.area)->payloads[member.header].data();
}

// Our own block is left out, where the input has one.
void Stage(const Exchange& exchange, std::byte* payload) {
  const std::byte* input = PointerTo<std::byte>(exchange.input);
  const bool has_blocks = exchange.bytes < exchange.eager_bytes;
  const size_t rest = has_blocks ? exchange.offset + exchange.bytes : 0;
  if (has_blocks) MoveBytes(payload, input, exchange.offset);
  MoveBytes(payload + rest, input + rest, exchange.eager_bytes - rest);
}

// Says whether a peer sleeps.
bool Publish(Exchange& exchange) {
  Member& self = exchange.members[exchange.index];
  Header& header = HeaderOf(self);
  std::atomic_ref(PointerTo<Area>(self.area)->entered).store(exchange.tag, std::memory_order_release);
  if (exchange.is_sender != 0) Stage(exchange, PayloadOf(exchange, self));
  self.flags = exchange.flags;
  header.tenant = self.tenant;
  header.step = 0;
  header.signature = exchange.signature;
  header.count = exchange.count;
  header.flags = exchange.flags;
  // In this order, no mixture of the old stamp and the new phase is one that a peer waits for.
  std::atomic_ref(header.phase).store(exchange.phase, std::memory_order_release);
  std::atomic_ref(header.stamp).store(~exchange.tag);
  exchange.passed = 0;
  bool sleeps = false;
  for (const Member& member : std::span(exchange.members.data(), exchange.size)) {
    sleeps |= member.asleep_flag != 0 && std::atomic_ref(*PointerTo<int32_t>(member.asleep_flag)).load() != 0;
  }
  return sleeps;
}

bool HasHeader(const Exchange& exchange, Member& peer) {
  auto& headers = PointerTo<Area>(peer.area)->headers;
  for (int32_t which = 0; which < 2; which++) {
    Header& header = headers[which];
    if (Acquire(header.stamp) == ~exchange.tag && Acquire(header.phase) == exchange.phase &&
        header.tenant == peer.tenant) {
      peer.header = which;
      peer.flags = header.flags;
      return true;
    }
  }
  return false;
}

// The polls are counted over all the peers.
bool AwaitHeader(Exchange& exchange, Member& peer) {
  if (peer.area == 0) return false;
  while (!HasHeader(exchange, peer)) {
    if (--exchange.polls <= 0) return false;
    // The peer may need this processor. Coming back through JavaScript, with cold caches, costs more than the switch.
    if (exchange.is_crowded != 0) sched_yield();
  }
  return true;
}

void Finish(const Exchange& exchange) {
  std::array<const std::byte*, kMaxArrays> inputs;
  size_t count = 0;
  for (int32_t index = exchange.first; index < exchange.end; index++) {
    const bool is_ours = index == exchange.index;
    inputs[count++] = (is_ours ? PointerTo<std::byte>(exchange.input) : PayloadOf(exchange, exchange.members[index])) +
                      exchange.offset;
  }
  std::byte* output = PointerTo<std::byte>(exchange.output);
  if (exchange.op >= 0 && count > 1) {
    ReduceArrays(FindKernel(exchange.op, exchange.element), {inputs.data(), count}, {&output, 1}, exchange.bytes);
  } else {
    for (size_t i = 0; i < count; i++) MoveBytes(output + i * exchange.bytes, inputs[i], exchange.bytes);
  }
}

Outcome Advance(Exchange& exchange) {
  if (exchange.passed < 0 && Publish(exchange)) return Outcome::kMustWake;
  // From the next member on, so that the ranks do not all begin with the same peer.
  for (; exchange.passed < exchange.size - 1; exchange.passed++) {
    const int32_t next = exchange.index + 1 + exchange.passed;
    exchange.culprit = next < exchange.size ? next : next - exchange.size;
    Member& peer = exchange.members[exchange.culprit];
    if (!AwaitHeader(exchange, peer)) return Outcome::kWaiting;
    const Header& header = HeaderOf(peer);
    if (header.signature != exchange.signature || (exchange.is_pairwise == 0 && header.count != exchange.count)) {
      return Outcome::kMismatch;
    }
  }
  const std::span members(exchange.members.data(), exchange.size);
  for (const Member& member : members) {
    if ((member.flags & kEager) == 0) return Outcome::kNotEager;
  }
  // No rank has given counts, so all the blocks have one size.
  for (int32_t index = 0; index < exchange.size && exchange.is_pairwise != 0; index++) {
    exchange.culprit = index;
    if (index != exchange.index && HeaderOf(members[index]).count != exchange.count) return Outcome::kMismatch;
  }
  if (exchange.bytes > 0) Finish(exchange);
  return Outcome::kDone;
}

napi_value ExchangeHeaders(napi_env env, napi_callback_info info) {
  void* data = nullptr;
  napi_get_cb_info(env, info, nullptr, nullptr, nullptr, &data);
  Exchange& exchange = *PointerTo<Exchange>(*static_cast<double*>(data));
  exchange.outcome = Advance(exchange);
  return nullptr;
}

}  // namespace

void ExportHeaders(Napi::Env env, Napi::Object exports) {
  const auto address = Napi::Float64Array::New(env, 1);
  exports.DefineProperty(Napi::PropertyDescriptor::Value("exchangeAddress", address, napi_enumerable));
  napi_value function = nullptr;
  napi_create_function(env, "exchangeHeaders", NAPI_AUTO_LENGTH, ExchangeHeaders, ToSpan(address).data(), &function);
  exports.Set("exchangeHeaders", function);
}

}  // namespace prereg
