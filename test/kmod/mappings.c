// The program's mappings, the proxy's, and the page table between them.
#include <infiniband/verbs.h>
#include <pthread.h>
#include <string.h>

#include "harness.h"

// Page i starts with the byte i + first.
static void number_pages(const struct lwk* lwk, int first) {
  OK(map(lwk, 0, 0, lwk->bytes));
  for (size_t i = 0; i < lwk->bytes / PAGE; i++) lwk->base[i * PAGE] = (char)(i + first);
  unmap(lwk, 0, lwk->bytes);
}

TEST(pseudo_mapping_is_stale_until_a_call_carries_the_range) {
  struct lwk lwk = boot(16 * PAGE);
  const size_t at = SPAN / 2;
  const char* address = lwk.base + at;
  number_pages(&lwk, 0);
  OK(map(&lwk, at, 2 * PAGE, 3 * PAGE));
  pid_t child = SPAWN({
    struct proxy proxy = attach(&lwk);
    CHECK(proxy.partition[9 * PAGE] == 9 && proxy.partition[PAGE] == 1);
    CHECK(peek(address - PAGE) == -1 && peek(address + 3 * PAGE) == -1 && peek(lwk.base) == -1);
    CHECK(address[0] == 2 && address[PAGE] == 3);
    reach(1);
    wait_for(2);
    CHECK(address[0] == 2 && address[2 * PAGE] == 10);
    await_call(&proxy);
    CHECK(address[0] == 8 && address[PAGE] == 3);
    reach(3);
    await_call(&proxy);
    for (int i = 0; i < 3; i++) CHECK(peek(address + i * PAGE) == -1);
  });
  wait_for(1);
  CHECK(stats_of(&lwk).pseudo_faults == 2);
  OK(map(&lwk, at, 8 * PAGE, 3 * PAGE));  // straight over the old mapping
  OK(post(&lwk, 1, at, PAGE));
  reach(2);
  wait_for(3);
  OK(munmap(lwk.base + at, 3 * PAGE));
  OK(ioctl(lwk.fd, PREREG_CALL, &(struct prereg_call){.flags = PREREG_CALL_CLEAR_ALL}));
  CHECK(succeeds(child));
  struct prereg_stats stats = stats_of(&lwk);
  CHECK(stats.calls == 2 && stats.pseudo_faults == 4 && stats.ranges_applied == 1 && stats.clears == 1);
}

TEST(one_mapping_replaces_several) {
  struct lwk lwk = boot(16 * PAGE);
  number_pages(&lwk, 0);
  for (int i = 0; i < 3; i++) OK(map(&lwk, i * PAGE, PAGE, PAGE));
  OK(map(&lwk, 0, 5 * PAGE, 4 * PAGE));
  IN_CHILD({
    attach(&lwk);
    for (int i = 0; i < 4; i++) CHECK(peek(lwk.base + i * PAGE) == 5 + i);
  });
}

static void check_rigid(char* start, size_t bytes) {
  char* elsewhere = reserve_range();
  int before = peek(start + PAGE);
  REFUSED(munmap(start, PAGE), EINVAL);
  REFUSED(mprotect(start, PAGE, PROT_READ), EINVAL);
  REFUSED(mremap(start, bytes, PAGE, 0), EINVAL);
  REFUSED(mremap(start, bytes, bytes + PAGE, MREMAP_MAYMOVE), EFAULT);
  REFUSED(mremap(start, 0, bytes, MREMAP_MAYMOVE), EFAULT);
  REFUSED(mremap(start, bytes, bytes, MREMAP_MAYMOVE | MREMAP_FIXED, elsewhere), EINVAL);
  IN_CHILD(CHECK(peek(start) == -1));
  OK(madvise(start, bytes, MADV_DONTNEED));
  CHECK(before > 0 && peek(start + PAGE) == before && peek(elsewhere) == -1);
}

TEST(mappings_are_not_split_grown_moved_or_inherited) {
  struct lwk lwk = boot(16 * PAGE);
  number_pages(&lwk, 0);
  OK(map(&lwk, 0, 4 * PAGE, 4 * PAGE));
  check_rigid(lwk.base, 4 * PAGE);
  // The end of a child's copy, had on request, leaves the page table alone.
  OK(madvise(lwk.base, 4 * PAGE, MADV_DOFORK));
  IN_CHILD(CHECK(peek(lwk.base) == 4));
  IN_CHILD({
    struct proxy proxy = attach(&lwk);
    CHECK(peek(lwk.base) == 4);
    check_rigid(proxy.partition, lwk.bytes);
    check_rigid(lwk.base, SPAN);
  });
}

static bool can_register(void* start, size_t bytes) {
  struct ibv_device** devices = ibv_get_device_list(NULL);
  CHECK(devices && devices[0]);
  struct ibv_context* context = ibv_open_device(devices[0]);
  CHECK(context);
  struct ibv_pd* domain = ibv_alloc_pd(context);
  CHECK(domain);
  return ibv_reg_mr(domain, start, bytes, IBV_ACCESS_LOCAL_WRITE | IBV_ACCESS_REMOTE_WRITE);
}

TEST(all_mappings_can_be_registered_and_shut_down_while_pinned) {
  struct lwk lwk = boot(5 * MIB + PAGE);
  OK(map(&lwk, 0, MIB, MIB));
  pid_t child = SPAWN({
    struct proxy proxy = attach(&lwk);
    CHECK(proxy.partition[3 * MIB] == 0);
    CHECK(can_register(proxy.partition, lwk.bytes));
    CHECK(can_register(lwk.base, MIB));
    CHECK(!can_register(lwk.base, MIB + PAGE) && errno == EFAULT);
    reach(1);
    wait_for(2);
    CHECK(peek(proxy.partition) == -1 && peek(lwk.base) == -1);
    REFUSED(mmap(NULL, lwk.bytes, READ_WRITE, MAP_SHARED, proxy.fd, PREREG_OFFSET_PARTITION), ESHUTDOWN);
  });
  wait_for(1);
  CHECK(can_register(lwk.base, MIB));
  memset(lwk.base, 7, MIB);
  OK(ioctl(lwk.fd, PREREG_SHUT_DOWN));
  OK(ioctl(lwk.fd, PREREG_SHUT_DOWN));
  reach(2);
  CHECK(succeeds(child));
  OK(madvise(lwk.base, MIB, MADV_DONTNEED));
  CHECK(lwk.base[0] == 7 && lwk.base[MIB - 1] == 7);
  REFUSED(map(&lwk, MIB, MIB, PAGE), ESHUTDOWN);
}

static void* keep_faulting(void* address) {
  for (;;) {
    peek(address);
    madvise(address, PAGE, MADV_DONTNEED);
  }
  return NULL;
}

static void start_faulting(char* address) {
  pthread_t thread;
  CHECK(pthread_create(&thread, NULL, keep_faulting, address) == 0);
}

TEST(faults_racing_with_unmaps_leave_no_stale_page) {
  struct lwk lwk = boot(16 * PAGE);
  number_pages(&lwk, 0);
  pid_t child = SPAWN({
    struct proxy proxy = attach(&lwk);
    struct prereg_message message;
    start_faulting(lwk.base);
    while (ioctl(proxy.fd, PREREG_AWAIT, &message) == 0) {
      message.words[0] = peek(lwk.base);
      OK(ioctl(proxy.fd, PREREG_ANSWER, &message));
    }
    CHECK(errno == ESHUTDOWN);
  });
  struct prereg_range range = {(uintptr_t)lwk.base, PAGE};
  struct prereg_call call = {.ranges = (uintptr_t)&range, .range_count = 1, .flags = PREREG_CALL_WAIT};
  for (int round = 0; round < 500; round++) {
    int page = round % 3 ? round % 16 : -1;
    if (page < 0) {
      unmap(&lwk, 0, PAGE);
    } else {
      OK(map(&lwk, 0, page * PAGE, PAGE));
    }
    OK(ioctl(lwk.fd, PREREG_CALL, &call));
    CHECK((int)call.message.words[0] == page);
  }
  OK(ioctl(lwk.fd, PREREG_SHUT_DOWN));
  CHECK(succeeds(child));
}

TEST(a_shut_down_racing_with_the_proxy_leaves_it_no_page) {
  for (int round = 0; round < 20; round++) {
    struct lwk lwk = boot(2 * MIB);
    pid_t child = SPAWN({
      struct proxy proxy = attach(&lwk);
      char* last = proxy.partition;
      start_faulting(proxy.partition + PAGE);
      reach(2 * round + 1);
      for (char* next; (next = mmap(NULL, lwk.bytes, READ_WRITE, MAP_SHARED | MAP_POPULATE, proxy.fd,
                                    PREREG_OFFSET_PARTITION)) != MAP_FAILED;) {
        if (last != proxy.partition) OK(munmap(last, lwk.bytes));
        last = next;
      }
      CHECK(errno == ESHUTDOWN);
      wait_for(2 * round + 2);
      CHECK(peek(last) == -1 && peek(last + lwk.bytes - 1) == -1 && peek(proxy.partition + 2 * PAGE) == -1);
    });
    wait_for(2 * round + 1);
    OK(ioctl(lwk.fd, PREREG_SHUT_DOWN));
    reach(2 * round + 2);
    CHECK(succeeds(child));
  }
}

// Both users have the same addresses and offsets. The first one's stale page shows whether a zap reached it.
TEST(users_cannot_see_or_unmap_each_others_pages) {
  struct lwk first = {open_device(), reserve_range(), 4 * PAGE};
  struct lwk second = {open_device(), first.base, 4 * PAGE};
  pid_t child = SPAWN({
    become_user(1001);
    OK(create(first.fd, first.base, first.bytes));
    number_pages(&first, 10);
    OK(map(&first, 0, 0, PAGE));
    pid_t proxy = SPAWN({
      const char* partition = attach(&first).partition;
      CHECK(peek(first.base) == 10 && peek(partition) == 10);
      reach(1);
      wait_for(3);
      CHECK(peek(first.base) == 10 && peek(partition) == 10);
    });
    wait_for(1);
    OK(map(&first, 0, PAGE, PAGE));
    reach(2);
    CHECK(succeeds(proxy) && first.base[0] == 11);
  });
  wait_for(2);
  IN_CHILD({
    become_user(1002);
    OK(create(second.fd, second.base, second.bytes));
    REFUSED(map(&first, 0, 0, PAGE), EPERM);
    OK(post(&second, 1, 0, SPAN));
    IN_CHILD({
      struct proxy proxy = attach(&second);
      await_call(&proxy);
      CHECK(peek(second.base) == -1 && peek(proxy.partition) == 0);
    });
    OK(ioctl(second.fd, PREREG_SHUT_DOWN));
  });
  reach(3);
  CHECK(succeeds(child));
}
