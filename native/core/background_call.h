#pragma once

#include <napi.h>

#include <functional>
#include <string>
#include <vector>

namespace prereg {

using Strings = std::vector<std::string>;

// Runs `work` on a thread of its own, and returns a promise of its result that does not keep Node alive. Node would
// wait for a thread of its pool before exiting, and the work may never end.
Napi::Value CallInBackground(Napi::Env env, std::function<Strings()> work);

// Runs `work`, which must not throw, on a thread of its own. It reports its result by its own means.
void RunInBackground(std::function<void()> work);

// Blocks until no such work is running.
void AwaitBackgroundCalls();

}  // namespace prereg
