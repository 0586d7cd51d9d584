#pragma once

#include <fcntl.h>
#include <napi.h>

#include <cerrno>
#include <cstring>
#include <string>

#include "common/descriptor.h"

namespace prereg {

// The one shape in which a failed verb or system call reaches TypeScript, which adds the code and the remedy.
[[noreturn]] inline void ThrowErrno(Napi::Env env, const char* verb, int number = errno) {
  Napi::Error error = Napi::Error::New(env, std::string(verb) + " failed: " + std::strerror(number));
  error.Set("verb", verb);
  error.Set("errno", Napi::Number::New(env, number));
  throw error;
}

// Verbs report failure as -1 with errno, as an errno, or as its negative.
inline void Check(Napi::Env env, const char* verb, int result) {
  if (result == -1) ThrowErrno(env, verb);
  if (result != 0) ThrowErrno(env, verb, result < 0 ? -result : result);
}

template <typename T>
T* Check(Napi::Env env, const char* verb, T* result) {
  if (result == nullptr) ThrowErrno(env, verb);
  return result;
}

inline Descriptor CheckDescriptor(Napi::Env env, const char* verb, int fd) {
  if (fd < 0) ThrowErrno(env, verb);
  return Descriptor(fd);
}

// Never a standard stream's number, even if that one is closed.
inline Descriptor Duplicate(Napi::Env env, int fd) {
  return CheckDescriptor(env, "fcntl", fcntl(fd, F_DUPFD_CLOEXEC, STDERR_FILENO + 1));
}

template <typename Pointer>
const Pointer& RequireOpen(Napi::Env env, const Pointer& resource) {
  if (!resource) throw Napi::Error::New(env, "the resource is closed");
  return resource;
}

}  // namespace prereg
