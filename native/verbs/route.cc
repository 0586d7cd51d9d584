#include "verbs/route.h"

#include <algorithm>

#include "common/values.h"

namespace prereg {

ibv_ah_attr ToRoute(const Napi::Value& value) {
  const auto route = value.As<Napi::Object>();
  ibv_ah_attr attributes{};
  attributes.port_num = ToUnsigned<uint8_t>(route.Get("port"));
  attributes.dlid = ToUnsigned<uint16_t>(route.Get("lid"));
  attributes.sl = ToUnsigned<uint8_t>(route.Get("serviceLevel"));
  if (route.Get("grh").IsUndefined()) return attributes;

  const auto grh = route.Get("grh").As<Napi::Object>();
  const std::span<uint8_t> gid = ToSpan<uint8_t>(grh.Get("gid"));
  if (gid.size() != sizeof(ibv_gid)) throw Napi::RangeError::New(value.Env(), "a GID has 16 bytes");
  attributes.is_global = 1;
  std::copy(gid.begin(), gid.end(), attributes.grh.dgid.raw);
  attributes.grh.sgid_index = ToUnsigned<uint8_t>(grh.Get("gidIndex"));
  attributes.grh.hop_limit = ToUnsigned<uint8_t>(grh.Get("hopLimit"));
  attributes.grh.traffic_class = ToUnsigned<uint8_t>(grh.Get("trafficClass"));
  return attributes;
}

}  // namespace prereg
