// Every ioctl and mmap, given bad input.
#include <fcntl.h>

#include "harness.h"

TEST(create_refuses_bad_input) {
  int fd = open_device();
  char* range = reserve_range();
  uint64_t base = (uintptr_t)range;
  struct prereg_create invalid[] = {
      {PREREG_ABI, 1, MIB, base, SPAN},
      {PREREG_ABI, 0, 0, base, SPAN},
      {PREREG_ABI, 0, MIB + 1, base, SPAN},
      {PREREG_ABI, 0, MIB, base + 1, SPAN},
      {PREREG_ABI, 0, MIB, base, 0},
      {PREREG_ABI, 0, MIB, base, SPAN + 1},
      {PREREG_ABI, 0, MIB, MIB, PREREG_MAX_SPAN + PAGE},
      {PREREG_ABI, 0, MIB, -PAGE, SPAN},
      {PREREG_ABI, 0, MIB, 1UL << 63, SPAN},
  };
  for (size_t i = 0; i < sizeof invalid / sizeof *invalid; i++) REFUSED(ioctl(fd, PREREG_CREATE, &invalid[i]), EINVAL);
  REFUSED(ioctl(fd, PREREG_CREATE, &(struct prereg_create){PREREG_ABI + 1, 0, MIB, base, SPAN}), EPROTO);
  REFUSED(ioctl(fd, PREREG_CREATE, BAD_POINTER), EFAULT);
  REFUSED(create(fd, range, -PAGE), EDQUOT);
  REFUSED(create(open(PREREG_DEVICE_PATH, O_RDONLY), range, MIB), EBADF);
  OK(create(fd, range, MIB));
  REFUSED(create(fd, range, MIB), EBUSY);
}

TEST(nothing_works_before_create) {
  int fd = open_device();
  unsigned long commands[] = {PREREG_GET_REGIONS, PREREG_GET_STATS, PREREG_BECOME_PROXY,
                              PREREG_CALL,        PREREG_COLLECT,   PREREG_SHUT_DOWN};
  char zeros[256] = {0};
  for (size_t i = 0; i < sizeof commands / sizeof *commands; i++) REFUSED(ioctl(fd, commands[i], zeros), ENXIO);
  REFUSED(mmap(NULL, PAGE, READ_WRITE, MAP_SHARED, fd, 0), ENXIO);
}

TEST(ioctls_refuse_wrong_sizes_descriptors_and_pointers) {
  struct lwk lwk = boot(MIB);
  unsigned long of_program[] = {PREREG_CREATE,  PREREG_GET_REGIONS,  PREREG_GET_STATS, PREREG_CALL,
                                PREREG_COLLECT, PREREG_BECOME_PROXY, PREREG_SHUT_DOWN};
  unsigned long of_proxy[] = {PREREG_AWAIT, PREREG_ANSWER};
  const unsigned long longer = 8 << _IOC_SIZESHIFT;
  char zeros[256] = {0};

  for (int i = 0; i < 7; i++) REFUSED(ioctl(lwk.fd, of_program[i] + longer, zeros), ENOTTY);
  for (int i = 0; i < 4; i++) REFUSED(ioctl(lwk.fd, of_program[i], BAD_POINTER), EFAULT);
  for (int i = 0; i < 2; i++) REFUSED(ioctl(lwk.fd, of_proxy[i], zeros), ENOTTY);
  REFUSED(ioctl(lwk.fd, _IO(PREREG_IOCTL, 99)), ENOTTY);
  REFUSED(ioctl(lwk.fd, PREREG_GET_REGIONS, &(struct prereg_regions){(uintptr_t)BAD_POINTER, -1U, 0}), EFAULT);
  IN_CHILD({
    struct proxy proxy = attach(&lwk);
    for (int i = 0; i < 7; i++) REFUSED(ioctl(proxy.fd, of_program[i], zeros), ENOTTY);
    for (int i = 0; i < 2; i++) REFUSED(ioctl(proxy.fd, of_proxy[i] + longer, zeros), ENOTTY);
    REFUSED(ioctl(proxy.fd, PREREG_ANSWER, BAD_POINTER), EFAULT);
  });
}

TEST(call_refuses_bad_input) {
  struct lwk lwk = boot(MIB);
  uint64_t base = (uintptr_t)lwk.base;
  struct prereg_range invalid[] = {
      {base, 0},           {base + 1, PAGE},    {base, PAGE + 1},     {base - PAGE, 2 * PAGE},
      {base + SPAN, PAGE}, {base, SPAN + PAGE}, {base + PAGE, -PAGE}, {-PAGE, base + 2 * PAGE},
  };
  struct prereg_range ranges[PREREG_MAX_RANGES + 1];
  for (int i = 0; i <= PREREG_MAX_RANGES; i++) ranges[i] = (struct prereg_range){base, SPAN};
  struct prereg_call call = {.ranges = (uintptr_t)ranges, .range_count = PREREG_MAX_RANGES + 1};

  REFUSED(ioctl(lwk.fd, PREREG_CALL, &call), EINVAL);
  call.range_count = PREREG_MAX_RANGES;
  OK(ioctl(lwk.fd, PREREG_CALL, &call));
  call.message.id = 1;
  for (size_t i = 0; i < sizeof invalid / sizeof *invalid; i++) {
    ranges[PREREG_MAX_RANGES - 1] = invalid[i];
    REFUSED(ioctl(lwk.fd, PREREG_CALL, &call), EINVAL);
  }
  REFUSED(ioctl(lwk.fd, PREREG_CALL, &(struct prereg_call){.range_count = 1U << 28}), EINVAL);
  REFUSED(ioctl(lwk.fd, PREREG_CALL, &(struct prereg_call){.flags = 4}), EINVAL);
  REFUSED(ioctl(lwk.fd, PREREG_CALL, &(struct prereg_call){.ranges = 8, .range_count = 1}), EFAULT);

  REFUSED(post(&lwk, 0, 0, PAGE), EEXIST);
  for (int id = 1; id < PREREG_MAX_CALLS; id++) OK(post(&lwk, id, 0, PAGE));
  REFUSED(post(&lwk, PREREG_MAX_CALLS, 0, PAGE), EAGAIN);
}

TEST(program_mmap_refuses_bad_input) {
  struct lwk lwk = boot(MIB);
  REFUSED(mmap(lwk.base, PAGE, READ_WRITE, MAP_PRIVATE | MAP_FIXED, lwk.fd, 0), EINVAL);
  REFUSED(map(&lwk, 0, 0, MIB + PAGE), EINVAL);
  REFUSED(map(&lwk, 0, MIB, PAGE), EINVAL);
  REFUSED(map(&lwk, 0, MIB - PAGE, 2 * PAGE), EINVAL);
  REFUSED(map(&lwk, 0, 1UL << 62, PAGE), EINVAL);
  REFUSED(map(&lwk, 0, -PAGE, 2 * PAGE), EOVERFLOW);
  REFUSED(map(&lwk, SPAN - PAGE, 0, 2 * PAGE), EINVAL);
  REFUSED(mmap(lwk.base - PAGE, 2 * PAGE, READ_WRITE, MAP_SHARED | MAP_FIXED, lwk.fd, 0), EINVAL);
  REFUSED(map(&lwk, 0, PREREG_OFFSET_PARTITION, MIB), EPERM);
  REFUSED(map(&lwk, 0, PREREG_OFFSET_PARTITION + PAGE, PAGE), EINVAL);
  REFUSED(map(&lwk, 0, PREREG_OFFSET_PSEUDO, SPAN), EPERM);
  IN_CHILD(REFUSED(map(&lwk, 0, 0, PAGE), EPERM));
  OK(map(&lwk, SPAN - PAGE, MIB - PAGE, PAGE));
}

TEST(proxy_mmap_refuses_bad_input) {
  struct lwk lwk = boot(MIB);
  const int fixed = MAP_SHARED | MAP_FIXED;
  IN_CHILD({
    int fd = attach(&lwk).fd;
    REFUSED(mmap(NULL, MIB, READ_WRITE, MAP_PRIVATE, fd, PREREG_OFFSET_PARTITION), EINVAL);
    REFUSED(mmap(NULL, MIB + PAGE, READ_WRITE, MAP_SHARED, fd, PREREG_OFFSET_PARTITION), EINVAL);
    REFUSED(mmap(NULL, MIB - PAGE, READ_WRITE, MAP_SHARED, fd, PREREG_OFFSET_PARTITION), EINVAL);
    REFUSED(mmap(NULL, MIB, READ_WRITE, MAP_SHARED, fd, PREREG_OFFSET_PARTITION + PAGE), EINVAL);
    REFUSED(mmap(NULL, MIB, READ_WRITE, MAP_SHARED, fd, 0), EINVAL);
    REFUSED(mmap(NULL, SPAN, READ_WRITE, MAP_SHARED, fd, PREREG_OFFSET_PSEUDO), EINVAL);
    REFUSED(mmap(lwk.base, SPAN + PAGE, READ_WRITE, fixed, fd, PREREG_OFFSET_PSEUDO), EINVAL);
    REFUSED(mmap(lwk.base, SPAN, READ_WRITE, fixed, fd, PREREG_OFFSET_PSEUDO + PAGE), EINVAL);
  });
}

TEST(there_is_one_proxy) {
  struct lwk lwk = boot(MIB);
  REFUSED(ioctl(lwk.fd, PREREG_BECOME_PROXY), EPERM);
  pid_t first = SPAWN({
    int fd = attach(&lwk).fd;
    IN_CHILD({
      REFUSED(mmap(NULL, MIB, READ_WRITE, MAP_SHARED, fd, PREREG_OFFSET_PARTITION), EPERM);
      REFUSED(mmap(lwk.base, SPAN, READ_WRITE, MAP_SHARED | MAP_FIXED, fd, PREREG_OFFSET_PSEUDO), EPERM);
      REFUSED(ioctl(fd, PREREG_AWAIT, &(struct prereg_message){0}), EPERM);
    });
    reach(1);
    pause();
  });
  wait_for(1);
  IN_CHILD(REFUSED(ioctl(lwk.fd, PREREG_BECOME_PROXY), EBUSY));
  kill_child(first);
  IN_CHILD(REFUSED(ioctl(lwk.fd, PREREG_BECOME_PROXY), EBUSY));
}
