#include "core/at_exit.h"

#include <poll.h>
#include <sys/ioctl.h>
#include <sys/socket.h>
#include <sys/stat.h>
#include <unistd.h>

#include <chrono>
#include <cstdlib>
#include <memory>
#include <mutex>
#include <string>
#include <thread>
#include <utility>
#include <vector>

#include "common/descriptor.h"
#include "common/errors.h"
#include "common/values.h"

namespace prereg {
namespace {

bool HasUnreadOutput(int fd) {
  struct stat status {};
  int bytes = 0;
  return fstat(fd, &status) == 0 && S_ISFIFO(status.st_mode) && ioctl(fd, FIONREAD, &bytes) == 0 && bytes > 0;
}

void AwaitOutput() {
  for (int tries = 0; tries < 200 && (HasUnreadOutput(STDOUT_FILENO) || HasUnreadOutput(STDERR_FILENO)); tries++) {
    std::this_thread::sleep_for(std::chrono::milliseconds(5));
  }
}

bool SkipLine(int fd) {
  for (char byte = 0; byte != '\n';) {
    pollfd readable{.fd = fd, .events = POLLIN, .revents = 0};
    poll(&readable, 1, -1);
    const ssize_t result = read(fd, &byte, 1);
    if (result == 0 || (result < 0 && errno != EAGAIN && errno != EINTR)) return false;
  }
  return true;
}

// sendAtExit(fd, steps): each step is a line to send, or null to wait for one.
void SendAtExit(const Napi::CallbackInfo& info) {
  const auto socket = std::make_shared<Descriptor>(Duplicate(info.Env(), ToUnsigned<int>(info[0])));
  const auto given = info[1].As<Napi::Array>();
  std::vector<std::string> steps(given.Length());
  for (uint32_t i = 0; i < steps.size(); i++) {
    if (!given.Get(i).IsNull()) steps[i] = given.Get(i).As<Napi::String>();
  }
  AtExit([socket, steps] {
    for (const std::string& line : steps) {
      if (line.empty() ? !SkipLine(socket->get()) : send(socket->get(), line.data(), line.size(), MSG_NOSIGNAL) < 0) {
        return;
      }
    }
  });
}

// fs.closeSync warns in a worker about a descriptor that the worker did not open.
void CloseDescriptor(const Napi::CallbackInfo& info) { close(ToUnsigned<int>(info[0])); }

}  // namespace

void AtExit(std::function<void()> action) {
  static std::mutex mutex;
  static std::function<void()> last_action;
  const std::scoped_lock lock(mutex);
  if (std::exchange(last_action, std::move(action))) return;
  std::atexit([] {
    AwaitOutput();
    last_action();
  });
}

void ExportAtExit(Napi::Env env, Napi::Object exports) {
  exports.Set("sendAtExit", Napi::Function::New<SendAtExit>(env));
  exports.Set("closeDescriptor", Napi::Function::New<CloseDescriptor>(env));
}

}  // namespace prereg
