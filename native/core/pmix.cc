#include "core/pmix.h"

#include <dlfcn.h>
#include <sys/socket.h>

#include <array>
#include <atomic>
#include <chrono>
#include <cstdlib>
#include <functional>
#include <future>
#include <memory>
#include <stdexcept>
#include <string>
#include <thread>
#include <utility>

#include "common/errors.h"
#include "common/values.h"
#include "core/at_exit.h"
#include "core/background_call.h"
#include "core/pmix_abi.h"

namespace prereg {
namespace {

// A process is one PMIx client. These two are written only before `joined` is set.
pmix::Library library;
pmix::Proc self;
std::atomic<bool> claimed;
std::atomic<bool> joined;

void Require(const char* name, int status) {
  if (status != pmix::kSuccess)
    throw std::runtime_error(std::string(name) + " failed: " + library.error_string(status));
}

void RequireJoined() {
  if (!joined) throw std::runtime_error("PMIx is not initialised");
}

Napi::Value StartJoined(Napi::Env env, std::function<Strings()> work) {
  RequireJoined();
  return CallInBackground(env, std::move(work));
}

template <typename Function>
void Bind(void* handle, const char* name, Function& function) {
  function = reinterpret_cast<Function>(dlsym(handle, name));
  if (function == nullptr) throw std::runtime_error(std::string("the library has no ") + name);
}

void Load(const Strings& paths) {
  void* handle = nullptr;
  std::string failure = "no library was named";
  for (const std::string& path : paths) {
    // libpmix's plug-ins may expect its symbols to be global.
    handle = dlopen(path.c_str(), RTLD_NOW | RTLD_GLOBAL);
    if (handle != nullptr) break;
    // The first failure is that of the likeliest path.
    if (&path == paths.data()) failure = dlerror();
  }
  if (handle == nullptr) throw std::runtime_error(failure);
  Bind(handle, "PMIx_Init", library.init);
  Bind(handle, "PMIx_Finalize", library.finalize);
  Bind(handle, "PMIx_Abort", library.abort);
  Bind(handle, "PMIx_Put", library.put);
  Bind(handle, "PMIx_Commit", library.commit);
  Bind(handle, "PMIx_Fence", library.fence);
  Bind(handle, "PMIx_Get", library.get);
  Bind(handle, "PMIx_Publish", library.publish);
  Bind(handle, "PMIx_Lookup", library.lookup);
  Bind(handle, "PMIx_Error_string", library.error_string);
}

pmix::Key ToKey(const std::string& text) {
  pmix::Key key{};
  if (text.size() >= key.size()) throw std::length_error("a PMIx key is too long");
  text.copy(key.data(), text.size());
  return key;
}

pmix::Info Flag(const std::string& key, bool flag) {
  pmix::Info info{};
  info.key = ToKey(key);
  info.value.type = pmix::kBool;
  info.value.flag = flag;
  return info;
}

std::string TakeText(pmix::Value* given) {
  const std::unique_ptr<pmix::Value, void (*)(void*)> value(given, std::free);
  if (value && value->type == pmix::kUint32) return std::to_string(value->uint32);
  if (value && value->type == pmix::kUint16) return std::to_string(value->uint16);
  if (!value || value->type != pmix::kString || value->string == nullptr) {
    throw std::runtime_error("PMIx_Get returned neither text nor a number");
  }
  const std::unique_ptr<char, void (*)(void*)> text(value->string, std::free);
  return text.get();
}

Napi::Value Init(const Napi::CallbackInfo& info) {
  const auto given = info[0].As<Napi::Array>();
  Strings paths(given.Length());
  for (uint32_t i = 0; i < paths.size(); i++) paths[i] = given.Get(i).As<Napi::String>();
  if (claimed.exchange(true)) throw std::runtime_error("this process has used PMIx before");
  return CallInBackground(info.Env(), [paths] {
    Load(paths);
    Require("PMIx_Init", library.init(&self, nullptr, 0));
    joined = true;
    return Strings{std::to_string(self.rank)};
  });
}

Napi::Value Put(const Napi::CallbackInfo& info) {
  std::string text = info[1].As<Napi::String>();
  return StartJoined(info.Env(), [key = ToKey(info[0].As<Napi::String>()), text]() mutable {
    pmix::Value value{};
    value.type = pmix::kString;
    value.string = text.data();
    Require("PMIx_Put", library.put(pmix::kGlobalScope, key.data(), &value));
    return Strings{};
  });
}

Napi::Value Fence(const Napi::CallbackInfo& info) {
  return StartJoined(info.Env(), [exchange = info[0].ToBoolean().Value()] {
    if (exchange) Require("PMIx_Commit", library.commit());
    const pmix::Info collect = Flag("pmix.collect", exchange);
    Require("PMIx_Fence", library.fence(nullptr, 0, &collect, 1));
    return Strings{};
  });
}

std::string GetText(const pmix::Key& key, uint32_t rank) {
  pmix::Proc owner = self;
  owner.rank = rank;
  pmix::Value* value = nullptr;
  Require("PMIx_Get", library.get(&owner, key.data(), nullptr, 0, &value));
  return TakeText(value);
}

Napi::Value Get(const Napi::CallbackInfo& info) {
  const auto first = ToUnsigned<uint32_t>(info[1]);
  const auto count = ToUnsigned<uint32_t>(info[2]);
  return StartJoined(info.Env(), [key = ToKey(info[0].As<Napi::String>()), first, count] {
    Strings texts;
    for (uint32_t i = 0; i < count; i++) texts.push_back(GetText(key, first + i));
    return texts;
  });
}

// The reading end and the writing end. They are never closed, since a get may outlast its JavaScript thread.
const std::array<int, 2>& AnswerSockets(Napi::Env env) {
  static const std::array<int, 2> ends = [env] {
    std::array<int, 2> pair{};
    Check(env, "socketpair", socketpair(AF_UNIX, SOCK_SEQPACKET | SOCK_CLOEXEC | SOCK_NONBLOCK, 0, pair.data()));
    return pair;
  }();
  return ends;
}

Napi::Value AnswerFd(const Napi::CallbackInfo& info) {
  return Napi::Number::New(info.Env(), AnswerSockets(info.Env())[0]);
}

void StartGet(const Napi::CallbackInfo& info) {
  RequireJoined();
  const int socket = AnswerSockets(info.Env())[1];
  RunInBackground([key = ToKey(info[0].As<Napi::String>()), rank = ToUnsigned<uint32_t>(info[1]), socket] {
    std::string answer;
    try {
      answer = std::string("+").append(GetText(key, rank));
    } catch (const std::exception& error) {
      answer = std::string("-").append(error.what());
    }
    // One get is in flight at a time, so the socket has room.
    send(socket, answer.data(), answer.size(), MSG_NOSIGNAL);
  });
}

Napi::Value Publish(const Napi::CallbackInfo& info) {
  return StartJoined(info.Env(), [name = Flag(info[0].As<Napi::String>(), true)] {
    Require("PMIx_Publish", library.publish(&name, 1));
    return Strings{};
  });
}

Napi::Value Lookup(const Napi::CallbackInfo& info) {
  return StartJoined(info.Env(), [key = ToKey(info[0].As<Napi::String>())] {
    constexpr int kNotFound = -46;
    pmix::PublishedData data{};
    data.key = key;
    const int status = library.lookup(&data, 1, nullptr, 0);
    if (status != kNotFound) Require("PMIx_Lookup", status);
    return data.value.type == pmix::kBool ? Strings{key.data()} : Strings{};
  });
}

Napi::Value Finalize(const Napi::CallbackInfo& info) {
  RequireJoined();
  joined = false;
  return CallInBackground(info.Env(), [] {
    Require("PMIx_Finalize", library.finalize(nullptr, 0));
    return Strings{};
  });
}

void Abort(const Napi::CallbackInfo& info) {
  RequireJoined();
  const auto abort = [status = ToUnsigned<int>(info[0]), message = info[1].As<Napi::String>().Utf8Value()] {
    // PMIx_Abort waits for an answer, which a launcher in trouble may never give.
    std::packaged_task<void()> task([=] { library.abort(status, message.c_str(), nullptr, 0); });
    const std::future<void> answered = task.get_future();
    try {
      std::thread(std::move(task)).detach();
    } catch (const std::system_error&) {
      return;
    }
    answered.wait_for(std::chrono::seconds(2));
  };
  if (info[2].ToBoolean()) {
    AtExit(abort);
  } else {
    abort();
  }
}

void FinalizeAtExit(const Napi::CallbackInfo&) {
  AtExit([] {
    AwaitBackgroundCalls();
    if (joined) library.finalize(nullptr, 0);
  });
}

}  // namespace

void ExportPmix(Napi::Env env, Napi::Object exports) {
  Napi::Object calls = Napi::Object::New(env);
  calls.Set("init", Napi::Function::New<Init>(env));
  calls.Set("put", Napi::Function::New<Put>(env));
  calls.Set("fence", Napi::Function::New<Fence>(env));
  calls.Set("get", Napi::Function::New<Get>(env));
  calls.Set("answerFd", Napi::Function::New<AnswerFd>(env));
  calls.Set("startGet", Napi::Function::New<StartGet>(env));
  calls.Set("publish", Napi::Function::New<Publish>(env));
  calls.Set("lookup", Napi::Function::New<Lookup>(env));
  calls.Set("finalize", Napi::Function::New<Finalize>(env));
  calls.Set("abort", Napi::Function::New<Abort>(env));
  calls.Set("finalizeAtExit", Napi::Function::New<FinalizeAtExit>(env));
  exports.Set("pmix", calls);
}

}  // namespace prereg
