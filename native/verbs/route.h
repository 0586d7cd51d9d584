#pragma once

#include <infiniband/verbs.h>
#include <napi.h>

namespace prereg {

// Reads the Route of lib/verbs/addon.ts.
ibv_ah_attr ToRoute(const Napi::Value& value);

}  // namespace prereg
