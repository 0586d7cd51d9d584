// Calls and answers, and what becomes of them when either side ends.
#include <poll.h>
#include <pthread.h>
#include <signal.h>
#include <sys/time.h>

#include "harness.h"

enum { PROXY_THREADS = 5 };

static bool is_readable(const struct lwk* lwk, int timeout_ms) {
  return poll(&(struct pollfd){.fd = lwk->fd, .events = POLLIN}, 1, timeout_ms) == 1;
}

static void ignore(int signal) { (void)signal; }

static void interrupt_often(void) {
  OK(sigaction(SIGALRM, &(struct sigaction){.sa_handler = ignore}, NULL));
  OK(setitimer(ITIMER_REAL, &(struct itimerval){{0, 20000}, {0, 20000}}, NULL));
}

TEST(calls_arrive_in_order_and_survive_bad_pointers) {
  struct lwk lwk = boot(PAGE);
  struct prereg_message message;
  for (int id = 1; id <= 3; id++) OK(post(&lwk, id, 0, PAGE));
  REFUSED(ioctl(lwk.fd, PREREG_COLLECT, &message), EAGAIN);
  CHECK(!is_readable(&lwk, 0));
  IN_CHILD({
    struct proxy proxy = attach(&lwk);
    struct prereg_message answer = {2, {1, 2, 3, 4, 5, 6}};
    REFUSED(ioctl(proxy.fd, PREREG_ANSWER, &answer), ENOENT);
    REFUSED(ioctl(proxy.fd, PREREG_AWAIT, BAD_POINTER), EFAULT);
    for (uint64_t id = 1; id <= 3; id++) CHECK(await_call(&proxy).id == id);
    OK(ioctl(proxy.fd, PREREG_ANSWER, &answer));
    REFUSED(ioctl(proxy.fd, PREREG_ANSWER, &answer), ENOENT);
    interrupt_often();
    REFUSED(ioctl(proxy.fd, PREREG_AWAIT, &message), EINTR);
  });
  REFUSED(ioctl(lwk.fd, PREREG_COLLECT, BAD_POINTER), EFAULT);
  OK(ioctl(lwk.fd, PREREG_COLLECT, &message));
  CHECK(message.id == 2 && message.words[0] == 1 && message.words[5] == 6);
  REFUSED(ioctl(lwk.fd, PREREG_COLLECT, &message), EPIPE);
  REFUSED(post(&lwk, 4, 0, 0), EPIPE);
  CHECK(is_readable(&lwk, 0) && stats_of(&lwk).ranges_applied == 3);
}

static void* serve(void* argument) {
  const struct proxy* proxy = argument;
  struct prereg_message message;
  while (ioctl(proxy->fd, PREREG_AWAIT, &message) == 0) {
    message.words[0] = message.id * 3;
    OK(ioctl(proxy->fd, PREREG_ANSWER, &message));
  }
  CHECK(errno == ESHUTDOWN);
  return NULL;
}

TEST(proxy_threads_answer_each_call_once_and_end_with_the_program) {
  struct lwk lwk = boot(PAGE);
  pid_t child = SPAWN({
    struct proxy proxy = attach(&lwk);
    pthread_t threads[PROXY_THREADS];
    for (int i = 0; i < PROXY_THREADS; i++) CHECK(pthread_create(&threads[i], NULL, serve, &proxy) == 0);
    for (int i = 0; i < PROXY_THREADS; i++) CHECK(pthread_join(threads[i], NULL) == 0);
  });
  for (int round = 0; round < 20; round++) {
    uint64_t answered = 0;
    for (int id = 0; id < PREREG_MAX_CALLS; id++) OK(post(&lwk, id, 0, PAGE));
    for (int i = 0; i < PREREG_MAX_CALLS; i++) {
      struct prereg_message message;
      CHECK(is_readable(&lwk, 30000));
      OK(ioctl(lwk.fd, PREREG_COLLECT, &message));
      CHECK(message.words[0] == message.id * 3);
      answered |= 1UL << message.id;
    }
    CHECK(answered == UINT64_MAX && !is_readable(&lwk, 0));
  }
  close(lwk.fd);
  CHECK(succeeds(child));
}

TEST(a_wait_outlasts_signals_but_not_the_proxy) {
  struct lwk lwk = boot(PAGE);
  SPAWN({
    struct proxy proxy = attach(&lwk);
    await_call(&proxy);
    usleep(100000);
    raise(SIGKILL);
  });
  IN_CHILD({
    interrupt_often();
    REFUSED(ioctl(lwk.fd, PREREG_CALL, &(struct prereg_call){.flags = PREREG_CALL_WAIT}), EPIPE);
  });
}

TEST(a_waiting_caller_can_be_killed) {
  struct lwk lwk = boot(PAGE);
  pid_t child = SPAWN({
    struct proxy proxy = attach(&lwk);
    struct prereg_message message = await_call(&proxy);
    reach(1);
    wait_for(2);
    OK(ioctl(proxy.fd, PREREG_ANSWER, &message));
  });
  pid_t caller = SPAWN(ioctl(lwk.fd, PREREG_CALL, &(struct prereg_call){.flags = PREREG_CALL_WAIT}));
  wait_for(1);
  kill_child(caller);
  reach(2);
  CHECK(succeeds(child));
}
