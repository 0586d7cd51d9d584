#include "verbs/work_requests.h"

#include <endian.h>

#include "common/values.h"

namespace prereg {
namespace {

struct Row {
  double id, address, length, lkey, opcode, flags, remote_address, rkey, immediate;
  uint64_t compare_add, swap;  // a double would lose their low bits
};

void FillOperation(ibv_recv_wr&, const Row&) {}

void FillOperation(ibv_send_wr& request, const Row& row) {
  request.opcode = static_cast<ibv_wr_opcode>(row.opcode);
  request.send_flags = static_cast<unsigned>(row.flags);
  request.imm_data = htobe32(static_cast<uint32_t>(row.immediate));
  const auto remote_address = static_cast<uint64_t>(row.remote_address);
  const auto rkey = static_cast<uint32_t>(row.rkey);
  if (request.opcode == IBV_WR_ATOMIC_FETCH_AND_ADD || request.opcode == IBV_WR_ATOMIC_CMP_AND_SWP) {
    request.wr.atomic = {remote_address, row.compare_add, row.swap, rkey};
  } else {
    request.wr.rdma = {remote_address, rkey};
  }
}

}  // namespace

template <typename Request>
Chain<Request>::Chain(const Napi::Value& table, const Napi::Value& count) {
  const std::span<const Row> rows = ToSpan<const Row>(table);
  const size_t length = ToUnsigned(count);
  if (length == 0 || length > rows.size() || length > kMaxChain) {
    throw Napi::RangeError::New(table.Env(), "the chain is empty or too long");
  }
  for (size_t i = 0; i < length; i++) {
    const Row& row = rows[i];
    parts_[i] = {static_cast<uint64_t>(row.address), static_cast<uint32_t>(row.length),
                 static_cast<uint32_t>(row.lkey)};
    Request& request = requests_[i] = {};
    request.wr_id = static_cast<uint64_t>(row.id);
    request.next = i + 1 < length ? &requests_[i + 1] : nullptr;
    request.sg_list = &parts_[i];
    request.num_sge = row.length > 0 ? 1 : 0;  // mlx4 reads an empty part as 2 GiB
    FillOperation(request, row);
  }
}

template class Chain<ibv_send_wr>;
template class Chain<ibv_recv_wr>;

}  // namespace prereg
