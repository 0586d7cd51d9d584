// Usage: kmod-test [NAME]. Runs one test, or lists them all.
#include "harness.h"

#include <fcntl.h>
#include <grp.h>
#include <signal.h>
#include <stdatomic.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/prctl.h>
#include <sys/uio.h>
#include <sys/wait.h>

enum { MAX_TESTS = 64, TIMEOUT_SECONDS = 150 };

static struct {
  const char* name;
  void (*run)(void);
} tests[MAX_TESTS];
static int test_count;
static atomic_int* current_step;

void fail(const char* file, int line, const char* what) {
  fprintf(stderr, "%s:%d: failed: %s (errno: %s)\n", file, line, what, strerror(errno));
  // Wakes whoever waits for a step, to fail too.
  if (current_step) *current_step = -1;
  _exit(1);
}

void add_test(const char* name, void (*run)(void)) {
  CHECK(test_count < MAX_TESTS);
  tests[test_count].name = name;
  tests[test_count++].run = run;
}

pid_t fork_child(void) {
  pid_t child = fork();
  OK(child);
  if (child == 0) OK(prctl(PR_SET_PDEATHSIG, SIGKILL));
  return child;
}

bool succeeds(pid_t child) {
  int status;
  return waitpid(child, &status, 0) == child && status == 0;
}

void kill_child(pid_t child) {
  int status;
  OK(kill(child, SIGKILL));
  CHECK(waitpid(child, &status, 0) == child && WIFSIGNALED(status) && WTERMSIG(status) == SIGKILL);
}

void become_user(uid_t uid) {
  OK(setgroups(0, NULL));
  OK(setgid(uid));
  OK(setuid(uid));
  OK(prctl(PR_SET_PDEATHSIG, SIGKILL));  // setuid cleared it
}

void* shared_memory(size_t bytes) {
  void* memory = mmap(NULL, bytes, READ_WRITE, MAP_SHARED | MAP_ANONYMOUS, -1, 0);
  OK(memory);
  return memory;
}

void reach(int step) { CHECK(atomic_exchange(current_step, step) >= 0); }

void wait_for(int step) {
  while (*current_step < step) {
    CHECK(*current_step >= 0);
    usleep(500);
  }
}

void write_number(const char* path, long value) {
  int fd = open(path, O_WRONLY);
  OK(fd);
  CHECK(dprintf(fd, "%ld\n", value) > 0);
  close(fd);
}

long read_number(const char* path, const char* key) {
  char text[8192] = {0};
  int fd = open(path, O_RDONLY);
  OK(read(fd, text, sizeof text - 1));
  close(fd);
  const char* found = strstr(text, key);
  CHECK(found);
  return strtol(found + strlen(key), NULL, 10);
}

int open_device(void) {
  int fd = open(PREREG_DEVICE_PATH, O_RDWR);
  OK(fd);
  return fd;
}

// With a spare page at each end, for the tests that map outside the range.
char* reserve_range(void) {
  char* start = mmap(NULL, SPAN + 2 * PAGE, PROT_NONE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
  OK(start);
  return start + PAGE;
}

int create(int fd, const char* base, size_t bytes) {
  return ioctl(fd, PREREG_CREATE, &(struct prereg_create){PREREG_ABI, 0, bytes, (uintptr_t)base, SPAN});
}

struct lwk boot_on(int fd, size_t bytes) {
  struct lwk lwk = {fd, reserve_range(), bytes};
  OK(create(fd, lwk.base, bytes));
  return lwk;
}

struct lwk boot(size_t bytes) {
  return boot_on(open_device(), bytes);
}

char* map(const struct lwk* lwk, size_t at, size_t offset, size_t bytes) {
  return mmap(lwk->base + at, bytes, READ_WRITE, MAP_SHARED | MAP_FIXED, lwk->fd, (off_t)offset);
}

void unmap(const struct lwk* lwk, size_t at, size_t bytes) {
  OK(mmap(lwk->base + at, bytes, PROT_NONE, MAP_PRIVATE | MAP_ANONYMOUS | MAP_FIXED, -1, 0));
}

int post(const struct lwk* lwk, uint64_t id, size_t at, size_t bytes) {
  struct prereg_range range = {(uintptr_t)lwk->base + at, bytes};
  struct prereg_call call = {.message.id = id, .ranges = (uintptr_t)&range, .range_count = bytes != 0};
  return ioctl(lwk->fd, PREREG_CALL, &call);
}

struct prereg_stats stats_of(const struct lwk* lwk) {
  struct prereg_stats stats;
  OK(ioctl(lwk->fd, PREREG_GET_STATS, &stats));
  return stats;
}

struct proxy attach(const struct lwk* lwk) {
  struct proxy proxy = {.fd = ioctl(lwk->fd, PREREG_BECOME_PROXY)};
  OK(proxy.fd);
  close(lwk->fd);
  OK(proxy.partition = mmap(NULL, lwk->bytes, READ_WRITE, MAP_SHARED, proxy.fd, PREREG_OFFSET_PARTITION));
  OK(mmap(lwk->base, SPAN, READ_WRITE, MAP_SHARED | MAP_FIXED, proxy.fd, PREREG_OFFSET_PSEUDO));
  return proxy;
}

struct prereg_message await_call(const struct proxy* proxy) {
  struct prereg_message message;
  OK(ioctl(proxy->fd, PREREG_AWAIT, &message));
  return message;
}

int peek(const char* address) {
  unsigned char byte;
  struct iovec to = {&byte, 1};
  struct iovec from = {(void*)address, 1};
  return process_vm_readv(getpid(), &to, 1, &from, 1, 0) == 1 ? byte : -1;
}

int main(int argc, char** argv) {
  current_step = shared_memory(sizeof *current_step);
  alarm(TIMEOUT_SECONDS);
  for (int i = 0; i < test_count; i++) {
    if (argc == 1) {
      puts(tests[i].name);
    } else if (strcmp(argv[1], tests[i].name) == 0) {
      tests[i].run();
      return 0;
    }
  }
  CHECK(argc == 1);
  return 0;
}
