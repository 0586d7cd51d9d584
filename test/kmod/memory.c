// Where a partition's memory comes from, who pays for it, and that it returns.
#include <fcntl.h>
#include <glob.h>
#include <signal.h>
#include <stdlib.h>
#include <string.h>
#include <sys/prctl.h>
#include <sys/stat.h>
#include <sys/wait.h>

#include "harness.h"

#define USER_LIMIT "/sys/module/prereg/parameters/user_limit_mb"
#define TOTAL_LIMIT "/sys/module/prereg/parameters/total_limit_mb"
#define CGROUP "/sys/fs/cgroup/prereg-test"

static uint64_t physical_address(const char* address) {
  uint64_t entry;
  int fd = open("/proc/self/pagemap", O_RDONLY);
  CHECK(pread(fd, &entry, sizeof entry, (off_t)((uintptr_t)address / PAGE * sizeof entry)) == sizeof entry);
  close(fd);
  return (entry & ((1UL << 55) - 1)) * PAGE;
}

TEST(regions_are_true_merged_and_physical_for_root_alone) {
  struct lwk lwk = boot(16 * MIB + 3 * PAGE);
  struct prereg_regions query = {0};
  OK(map(&lwk, 0, 0, lwk.bytes));
  OK(ioctl(lwk.fd, PREREG_GET_REGIONS, &query));
  CHECK(query.count >= 1 && query.count <= 32);

  struct prereg_region regions[33] = {0};
  query = (struct prereg_regions){(uintptr_t)regions, 33, 0};
  OK(ioctl(lwk.fd, PREREG_GET_REGIONS, &query));
  uint64_t offset = 0;
  for (uint32_t i = 0; i < query.count; i++) {
    uint64_t end = regions[i].physical + regions[i].bytes;
    CHECK(regions[i].offset == offset && regions[i].physical == physical_address(lwk.base + offset));
    offset += regions[i].bytes;
    CHECK(physical_address(lwk.base + offset - PAGE) == end - PAGE && regions[i + 1].physical != end);
  }
  CHECK(offset == lwk.bytes);

  become_user(1001);
  OK(ioctl(lwk.fd, PREREG_GET_REGIONS, &query));
  for (uint32_t i = 0; i < query.count; i++) CHECK(regions[i].physical == 0 && regions[i].bytes > 0);
  REFUSED(open(PREREG_DEVICE_PATH, O_RDWR), EACCES);
}

TEST(a_partition_starts_zeroed) {
  for (int round = 0; round < 3; round++) {
    IN_CHILD({
      struct lwk lwk = boot(4 * MIB + PAGE);
      OK(map(&lwk, 0, 0, lwk.bytes));
      CHECK(lwk.base[0] == 0 && memcmp(lwk.base, lwk.base + 1, lwk.bytes - 1) == 0);
      memset(lwk.base, 0xa5, lwk.bytes);
    });
  }
}

// Gives 0 or the errno. The partition ends at once.
static int try_as(uid_t uid, size_t bytes) {
  int status;
  pid_t child = SPAWN({
    int fd = open_device();
    become_user(uid);
    _exit(create(fd, reserve_range(), bytes) == 0 ? 0 : errno);
  });
  CHECK(waitpid(child, &status, 0) == child && WIFEXITED(status));
  return WEXITSTATUS(status);
}

TEST(the_default_caps_fit_16_partitions_of_64_mib) {
  CHECK(read_number(USER_LIMIT, "") >= 16 * 64 && read_number(TOTAL_LIMIT, "") >= read_number(USER_LIMIT, ""));
}

static void check_caps(void) {
  struct lwk lwk = boot(6 * MIB);
  CHECK(try_as(0, 2 * MIB) == 0 && try_as(0, 2 * MIB + PAGE) == EDQUOT);
  CHECK(try_as(1001, 6 * MIB) == 0 && try_as(1001, 6 * MIB + PAGE) == ENOSPC);

  // What is still mapped after a shut-down and a close still counts, once.
  OK(map(&lwk, 0, 0, 2 * MIB));
  OK(map(&lwk, 4 * MIB, MIB, 2 * MIB));
  OK(ioctl(lwk.fd, PREREG_SHUT_DOWN));
  close(lwk.fd);
  CHECK(try_as(0, 5 * MIB) == 0 && try_as(0, 5 * MIB + PAGE) == EDQUOT);
  unmap(&lwk, 0, 2 * MIB);
  CHECK(try_as(0, 6 * MIB) == 0 && try_as(0, 6 * MIB + PAGE) == EDQUOT);

  // So does a child's copy of a mapping.
  OK(madvise(lwk.base + 4 * MIB, 2 * MIB, MADV_DOFORK));
  pid_t heir = SPAWN(pause());
  unmap(&lwk, 4 * MIB, 2 * MIB);
  CHECK(try_as(0, 6 * MIB + PAGE) == EDQUOT);
  kill_child(heir);
  CHECK(try_as(0, 8 * MIB) == 0);

  write_number(USER_LIMIT, UINT32_MAX);
  write_number(TOTAL_LIMIT, UINT32_MAX);
  CHECK(try_as(0, 1UL << 40) == ENOMEM && try_as(0, 1UL << 50) == ENOMEM);
}

TEST(memory_is_capped_for_each_user_and_in_total) {
  long user = read_number(USER_LIMIT, "");
  long total = read_number(TOTAL_LIMIT, "");
  write_number(USER_LIMIT, 8);
  write_number(TOTAL_LIMIT, 12);
  bool passed = succeeds(SPAWN(check_caps()));
  write_number(USER_LIMIT, user);
  write_number(TOTAL_LIMIT, total);
  CHECK(passed);
}

static long charged_mib(void) { return read_number(CGROUP "/memory.current", "") / (long)MIB; }

static void set_other_processors_online(bool online) {
  glob_t files;
  if (glob("/sys/devices/system/cpu/cpu[1-9]*/online", 0, NULL, &files) != 0) return;
  for (size_t i = 0; i < files.gl_pathc; i++) write_number(files.gl_pathv[i], online);
  globfree(&files);
}

// The first memory cgroup makes the kernel patch its allocators. Under QEMU, that can hang a processor that runs them.
static void enable_memory_cgroups(void) {
  set_other_processors_online(false);
  CHECK(write(open("/sys/fs/cgroup/cgroup.subtree_control", O_WRONLY), "+memory", 7) == 7);
  set_other_processors_online(true);
}

TEST(memory_is_charged_to_the_cgroup) {
  enable_memory_cgroups();
  OK(mkdir(CGROUP, 0755));
  write_number(CGROUP "/memory.max", 32 * MIB);
  IN_CHILD({
    write_number(CGROUP "/cgroup.procs", 0);
    struct lwk lwk = boot(24 * MIB);
    CHECK(charged_mib() >= 24);
    REFUSED(create(open_device(), lwk.base, 24 * MIB), ENOMEM);
    OK(ioctl(lwk.fd, PREREG_SHUT_DOWN));
    CHECK(charged_mib() < 4);
  });
  OK(rmdir(CGROUP));
}

// Free pages on the per-CPU lists are missing from MemFree, and there can be many.
static long free_kib(void) {
  static char zones[1 << 18];
  long kib = read_number("/proc/meminfo", "MemFree:");
  size_t length = 0;
  int fd = open("/proc/zoneinfo", O_RDONLY);
  OK(fd);
  for (ssize_t got; (got = read(fd, zones + length, sizeof zones - 1 - length)) > 0;) length += got;
  zones[length] = 0;
  close(fd);
  for (char* at = zones; (at = strstr(at, " count:"));) kib += strtol(at + 7, &at, 10) * 4;
  return kib;
}

static void boot_and_kill(int round) {
  pid_t* proxy_pid = shared_memory(sizeof *proxy_pid);
  pid_t program = SPAWN({
    struct lwk lwk = boot(MIB);
    OK(map(&lwk, 0, 0, MIB));
    OK(post(&lwk, 1, 0, PAGE));
    SPAWN({
      OK(prctl(PR_SET_PDEATHSIG, 0));  // the module alone must end it
      struct proxy proxy = attach(&lwk);
      struct prereg_message message;
      *proxy_pid = getpid();
      CHECK(peek(proxy.partition) == 0 && peek(lwk.base + PAGE) == 0);
      reach(round);
      while (ioctl(proxy.fd, PREREG_AWAIT, &message) == 0) continue;
      CHECK(errno == ESHUTDOWN);
    });
    ioctl(lwk.fd, PREREG_CALL, &(struct prereg_call){.flags = PREREG_CALL_WAIT});
    pause();
  });
  wait_for(round);
  bool proxy_first = round % 2;
  if (proxy_first) OK(kill(*proxy_pid, SIGKILL));
  kill_child(program);
  int status;
  CHECK(waitpid(*proxy_pid, &status, 0) == *proxy_pid && (proxy_first || status == 0));
  OK(munmap(proxy_pid, sizeof *proxy_pid));
}

TEST(free_memory_is_level_after_200_boots_and_kills) {
  OK(prctl(PR_SET_CHILD_SUBREAPER, 1));
  long before = free_kib();
  for (int round = 1; round <= 200; round++) boot_and_kill(round);
  // Some of the kernel's own frees wait for RCU. A leak of the partitions would be 200 MiB.
  for (int tries = 0; before - free_kib() > 8 * 1024; tries++) {
    CHECK(tries < 100);
    usleep(100000);
  }
  CHECK(read_number("/sys/module/prereg/refcnt", "") == 0);
}
