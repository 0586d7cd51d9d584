// Usage: PROGRAM WORK:BYTES:BATCH:WARM:SAMPLES...
// One rank of a peer. method.js is the same, step for step, and describes the method: change them together.
#include <mpi.h>
#include <stdbool.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>

#include "contender.h"

enum { LARGEST_BATCH = 256 };

struct heat {
  char work[32];
  long bytes;
  int batch, warm, samples;
};

static int rank, ranks;
static double *inputs[LARGEST_BATCH], *outputs[LARGEST_BATCH];
static double stamp;

static void fail(const char* why, const char* what) {
  fprintf(stderr, "rank %d: %s: %s\n", rank, why, what);
  MPI_Abort(MPI_COMM_WORLD, 1);
}

static struct heat parse(const char* text) {
  struct heat heat;
  int fields = sscanf(text, "%31[^:]:%ld:%d:%d:%d", heat.work, &heat.bytes, &heat.batch, &heat.warm, &heat.samples);
  if (fields != 5 || heat.batch > LARGEST_BATCH) fail("not a heat", text);
  return heat;
}

static long now_ns(void) {
  struct timespec time;
  clock_gettime(CLOCK_MONOTONIC, &time);
  return time.tv_sec * 1000000000L + time.tv_nsec;
}

static void allocate(int batch, long count) {
  for (int call = 0; call < batch; call++) {
    inputs[call] = contender_alloc(count);
    outputs[call] = contender_alloc(count);
    if (inputs[call] == NULL || outputs[call] == NULL) fail("out of memory", "arrays");
  }
}

static void release(int batch) {
  for (int call = batch - 1; call >= 0; call--) {
    contender_free(outputs[call]);
    contender_free(inputs[call]);
  }
}

static void write_ramp(double* array, int count, double first) {
  for (int i = 0; i < count; i++) array[i] = first + i;
}

static bool is_ramp(const double* array, int count, double first, double step) {
  int wrong = 0;
  for (int i = 0; i < count; i++) wrong += array[i] != first + step * i;
  return wrong == 0;
}

static double sample(const struct heat* heat) {
  bool ping_pong = strcmp(heat->work, "ping-pong") == 0;
  long count = heat->bytes / sizeof(double);
  for (int call = 0; call < heat->batch; call++) write_ramp(inputs[call], count, stamp + call + rank);
  contender_barrier();
  contender_barrier();
  long start = now_ns();
  for (int call = 0; call < heat->batch; call++) {
    if (ping_pong) {
      contender_ping_pong(inputs[call], outputs[call], count);
    } else {
      contender_allreduce(inputs[call], outputs[call], count);
    }
  }
  double ns = now_ns() - start;
  contender_barrier();
  for (int call = 0; call < heat->batch; call++, stamp++) {
    double first = ping_pong ? stamp + 1 - rank : ranks * (stamp + (ranks - 1) / 2.0);
    if (!is_ramp(outputs[call], count, first, ping_pong ? 1 : ranks)) fail("wrong result", heat->work);
  }
  return ns / heat->batch / (ping_pong ? 2 : 1);
}

static void run(const struct heat* heat) {
  bool renew = strcmp(heat->work, "allreduce-new") == 0;
  double* times = calloc(heat->samples + 1, sizeof(double));
  for (int i = -heat->warm; i < heat->samples; i++) {
    if (renew || i == -heat->warm) allocate(heat->batch, heat->bytes / sizeof(double));
    double ns = sample(heat);
    if (i >= 0) times[i] = ns;
    if (renew || i == heat->samples - 1) release(heat->batch);
  }
  if (heat->samples > 0) {
    MPI_Allreduce(MPI_IN_PLACE, times, heat->samples, MPI_DOUBLE, MPI_MAX, MPI_COMM_WORLD);
    if (rank == 0) {
      printf("{\"bytes\":%ld,\"samples\":[", heat->bytes);
      for (int i = 0; i < heat->samples; i++) printf("%s%.1f", i == 0 ? "" : ",", times[i]);
      puts("]}");
    }
  }
  free(times);
}

int main(int argc, char** argv) {
  MPI_Init(&argc, &argv);
  MPI_Comm_rank(MPI_COMM_WORLD, &rank);
  MPI_Comm_size(MPI_COMM_WORLD, &ranks);
  long most_bytes = 0;
  for (int i = 1; i < argc; i++) {
    struct heat heat = parse(argv[i]);
    if (2 * heat.bytes * heat.batch > most_bytes) most_bytes = 2 * heat.bytes * heat.batch;
  }
  contender_open(rank, most_bytes);
  for (int i = 1; i < argc; i++) {
    struct heat heat = parse(argv[i]);
    run(&heat);
  }
  contender_close();
  return MPI_Finalize();
}
