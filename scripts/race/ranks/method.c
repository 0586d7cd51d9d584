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

static const char* const WORK_NAMES[WORKS] = {"ping-pong", "sendrecv",  "stream",        "barrier",        "broadcast",
                                              "reduce",    "allreduce", "allreduce-new", "reduce-scatter", "scan",
                                              "gather",    "scatter",   "allgather",     "alltoall"};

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

static int input_blocks(enum work work) {
  return work == REDUCE_SCATTER || work == SCATTER || work == ALLTOALL ? ranks : 1;
}

static int output_blocks(enum work work) { return work == GATHER || work == ALLGATHER || work == ALLTOALL ? ranks : 1; }

static void allocate(enum work work, int batch, long count) {
  for (int call = 0; call < batch; call++) {
    inputs[call] = contender_alloc(count * input_blocks(work));
    outputs[call] = contender_alloc(count * output_blocks(work));
    if (inputs[call] == NULL || outputs[call] == NULL) fail("out of memory", "arrays");
  }
}

static void release(int batch) {
  for (int call = batch - 1; call >= 0; call--) {
    contender_free(outputs[call]);
    contender_free(inputs[call]);
  }
}

static double first_of(int owner) { return stamp + owner / 8.0; }

static bool is_sum(const double* output, int count, int terms, int offset) {
  return is_ramp(output, count, terms * ((first_of(0) + first_of(terms - 1)) / 2 + offset), terms);
}

static bool is_gathered(const double* output, int count, int offset) {
  for (int owner = 0; owner < ranks; owner++) {
    if (!is_ramp(output + owner * count, count, first_of(owner) + offset, 1)) return false;
  }
  return true;
}

static bool is_right(enum work work, const double* output, int count) {
  switch (work) {
    case BARRIER:
      return true;
    case STREAM:
    case BROADCAST:
      return rank == 0 || is_ramp(output, count, first_of(0), 1);
    case REDUCE:
      return rank > 0 || is_sum(output, count, ranks, 0);
    case ALLREDUCE:
    case ALLREDUCE_NEW:
      return is_sum(output, count, ranks, 0);
    case REDUCE_SCATTER:
      return is_sum(output, count, ranks, rank * count);
    case SCAN:
      return is_sum(output, count, rank + 1, 0);
    case GATHER:
      return rank > 0 || is_gathered(output, count, 0);
    case SCATTER:
      return is_ramp(output, count, first_of(0) + rank * count, 1);
    case ALLGATHER:
      return is_gathered(output, count, 0);
    case ALLTOALL:
      return is_gathered(output, count, rank * count);
    default:
      return is_ramp(output, count, first_of(1 - rank), 1);
  }
}

static void check_barriers(int batch) {
  operation* barrier = contender_collective(BARRIER);
  double entered[LARGEST_BATCH], left[LARGEST_BATCH];
  for (int call = 0; call < batch; call++) {
    entered[call] = now_ns();
    barrier(NULL, NULL, 0);
    left[call] = now_ns();
  }
  MPI_Allreduce(MPI_IN_PLACE, entered, batch, MPI_DOUBLE, MPI_MAX, MPI_COMM_WORLD);
  for (int call = 0; call < batch; call++) {
    if (left[call] < entered[call]) fail("wrong result", "barrier");
  }
}

static double time_calls(operation* timed, int batch, long count) {
  long start = now_ns();
  for (int call = 0; call < batch; call++) timed(inputs[call], outputs[call], count);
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
  operation* collective = contender_collective(work);
  if (collective == NULL) fail("this contender lacks", WORK_NAMES[work]);
  return time_calls(collective, batch, count);
}

static double sample(const struct heat* heat) {
  long count = heat->bytes / sizeof(double);
  for (int call = 0; call < heat->batch; call++) {
    write_ramp(inputs[call], count * input_blocks(heat->work), first_of(rank) + call);
  }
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
  double* times = calloc(heat->warm + heat->samples, sizeof(double));
  for (int i = -heat->warm; i < heat->samples; i++) {
    if (renew || i == -heat->warm) allocate(heat->work, heat->batch, heat->bytes / sizeof(double));
    times[heat->warm + i] = sample(heat);
    if (renew || i == heat->samples - 1) release(heat->batch);
  }
  if (heat->work == BARRIER) check_barriers(heat->batch);
  MPI_Allreduce(MPI_IN_PLACE, times, heat->warm + heat->samples, MPI_DOUBLE, MPI_MAX, MPI_COMM_WORLD);
  if (rank == 0 && heat->samples > 0) {
    printf("{\"bytes\":%ld,\"samples\":[", heat->bytes);
    for (int i = 0; i < heat->samples; i++) printf("%s%.1f", i == 0 ? "" : ",", times[heat->warm + i]);
    puts("]}");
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
    long bytes = (input_blocks(heat.work) + output_blocks(heat.work)) * heat.bytes * heat.batch;
    if (bytes > most_bytes) most_bytes = bytes;
  }
  contender_open(rank, most_bytes);
  for (int i = 1; i < argc; i++) {
    struct heat heat = parse(argv[i]);
    run(&heat);
  }
  contender_close();
  return MPI_Finalize();
}
