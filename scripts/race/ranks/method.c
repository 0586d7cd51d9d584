// Usage: PROGRAM WORK:BYTES:BATCH:WARM:SAMPLES...
// One rank of a peer. method.js describes the method. It and method.py are the same, step for step: change all three.
#include <mpi.h>
#include <stdbool.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>

#include "contender.h"
#include "ramp.h"

enum work { PING_PONG, SENDRECV, STREAM, ALLREDUCE, ALLREDUCE_NEW, WORKS };
static const char* const WORK_NAMES[WORKS] = {"ping-pong", "sendrecv", "stream", "allreduce", "allreduce-new"};

struct heat {
  enum work work;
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
  char name[32] = "";
  int fields = sscanf(text, "%31[^:]:%ld:%d:%d:%d", name, &heat.bytes, &heat.batch, &heat.warm, &heat.samples);
  heat.work = 0;
  while (heat.work < WORKS && strcmp(name, WORK_NAMES[heat.work]) != 0) heat.work++;
  if (fields != 5 || heat.work == WORKS || heat.batch > LARGEST_BATCH) fail("not a heat", text);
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

static bool is_right(enum work work, const double* output, int count) {
  if (work == ALLREDUCE || work == ALLREDUCE_NEW)
    return is_ramp(output, count, ranks * (stamp + (ranks - 1) / 2.0), ranks);
  // A stream fills only rank 1's outputs.
  return (work == STREAM && rank == 0) || is_ramp(output, count, stamp + 1 - rank, 1);
}

static double time_calls(void (*operation)(double*, double*, long), int batch, long count) {
  long start = now_ns();
  for (int call = 0; call < batch; call++) operation(inputs[call], outputs[call], count);
  return now_ns() - start;
}

static double time_stream(int batch, long count) {
  long start = now_ns();
  contender_stream(inputs, outputs, batch, count);
  return now_ns() - start;
}

static double time_batch(enum work work, int batch, long count) {
  if (work == PING_PONG) return time_calls(contender_ping_pong, batch, count) / 2;
  if (work == SENDRECV) return time_calls(contender_sendrecv, batch, count);
  if (work == STREAM) return time_stream(batch, count);
  return time_calls(contender_allreduce, batch, count);
}

static double sample(const struct heat* heat) {
  long count = heat->bytes / sizeof(double);
  for (int call = 0; call < heat->batch; call++) write_ramp(inputs[call], count, stamp + call + rank);
  contender_barrier();
  contender_barrier();
  double ns = time_batch(heat->work, heat->batch, count);
  contender_barrier();
  for (int call = 0; call < heat->batch; call++, stamp++) {
    if (!is_right(heat->work, outputs[call], count)) fail("wrong result", WORK_NAMES[heat->work]);
  }
  return ns / heat->batch;
}

static void run(const struct heat* heat) {
  bool renew = heat->work == ALLREDUCE_NEW;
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
