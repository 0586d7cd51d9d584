#pragma once

#include <infiniband/verbs.h>
#include <prereg_uapi.h>

namespace prereg {

// Runs a request in the proxy, and replaces it with the answer: an errno or 0, then the results.
void RunOffloadedCall(int delegator, ibv_pd* pd, prereg_message& message);

}  // namespace prereg
