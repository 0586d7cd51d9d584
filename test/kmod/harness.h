// What the tests of the kernel module share. A failed check ends its process with a message.
#pragma once

#include <errno.h>
#include <stdbool.h>
#include <stdint.h>
#include <sys/ioctl.h>
#include <sys/mman.h>
#include <sys/types.h>
#include <unistd.h>

#include "../../kmod/prereg_uapi.h"

#define PAGE 4096UL
#define MIB (1UL << 20)
#define SPAN (64UL << 30)
#define READ_WRITE (PROT_READ | PROT_WRITE)
#define BAD_POINTER ((void*)8)

_Noreturn void fail(const char* file, int line, const char* what);
void add_test(const char* name, void (*run)(void));

#define CHECK(condition) ((condition) ? (void)0 : fail(__FILE__, __LINE__, #condition))
#define OK(call) CHECK((long)(call) != -1)
#define REFUSED(call, error) CHECK((errno = 0, (long)(call) == -1 && errno == (error)))

#define TEST(name)                                                                     \
  static void name(void);                                                              \
  __attribute__((constructor)) static void add_##name(void) { add_test(#name, name); } \
  static void name(void)

// Runs statements in a child that dies with its parent, and gives its process id.
#define SPAWN(...)               \
  ({                             \
    pid_t child_ = fork_child(); \
    if (child_ == 0) {           \
      __VA_ARGS__;               \
      _exit(0);                  \
    }                            \
    child_;                      \
  })
#define IN_CHILD(...) (succeeds(SPAWN(__VA_ARGS__)) ? (void)0 : fail(__FILE__, __LINE__, "a child"))

pid_t fork_child(void);
bool succeeds(pid_t child);
void kill_child(pid_t child);
void become_user(uid_t uid);

// Memory that children share, and a step counter in it by which two processes take turns.
void* shared_memory(size_t bytes);
void reach(int step);
void wait_for(int step);

void write_number(const char* path, long value);
// The number after `key` in a file; with an empty key, the first.
long read_number(const char* path, const char* key);

struct lwk {
  int fd;
  char* base;
  size_t bytes;
};

struct proxy {
  int fd;
  char* partition;
};

int open_device(void);
char* reserve_range(void);
int create(int fd, const char* base, size_t bytes);
struct lwk boot_on(int fd, size_t bytes);
struct lwk boot(size_t bytes);
// `at` counts from the LWK's base.
char* map(const struct lwk* lwk, size_t at, size_t offset, size_t bytes);
void unmap(const struct lwk* lwk, size_t at, size_t bytes);
// Calls without waiting. With bytes, the call carries that range.
int post(const struct lwk* lwk, uint64_t id, size_t at, size_t bytes);
struct prereg_stats stats_of(const struct lwk* lwk);

// Becomes the proxy, makes both of its mappings, and closes the program's descriptor.
struct proxy attach(const struct lwk* lwk);
struct prereg_message await_call(const struct proxy* proxy);

// Reads through the kernel, so that an address with no page gives -1 and not a signal.
int peek(const char* address);
