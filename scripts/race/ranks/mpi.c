// An MPI library as a contender, used as a C program would use it.
#include <mpi.h>
#include <stdlib.h>

#include "contender.h"

// GCC takes MPICH's MPI_STATUSES_IGNORE for an array that is too short.
#pragma GCC diagnostic ignored "-Wstringop-overflow"

enum { LINE = 64 };

static int self;

void contender_open(int rank, long most_bytes) {
  (void)most_bytes;
  self = rank;
}

void contender_close(void) {}

// On a cache line, as pool arrays are.
double* contender_alloc(long count) { return aligned_alloc(LINE, (count * sizeof(double) / LINE + 1) * LINE); }

void contender_free(double* array) { free(array); }

void contender_barrier(void) { MPI_Barrier(MPI_COMM_WORLD); }

void contender_ping_pong(double* input, double* output, long count) {
  if (self == 0) MPI_Send(input, count, MPI_DOUBLE, 1, 0, MPI_COMM_WORLD);
  MPI_Recv(output, count, MPI_DOUBLE, 1 - self, 0, MPI_COMM_WORLD, MPI_STATUS_IGNORE);
  if (self == 1) MPI_Send(input, count, MPI_DOUBLE, 0, 0, MPI_COMM_WORLD);
}

void contender_sendrecv(double* input, double* output, long count) {
  int peer = 1 - self;
  MPI_Sendrecv(input, count, MPI_DOUBLE, peer, 0, output, count, MPI_DOUBLE, peer, 0, MPI_COMM_WORLD,
               MPI_STATUS_IGNORE);
}

void contender_stream(double** inputs, double** outputs, int window, long count) {
  MPI_Request requests[LARGEST_BATCH];
  double reply = 0;
  if (self == 0) {
    for (int i = 0; i < window; i++) MPI_Isend(inputs[i], count, MPI_DOUBLE, 1, 0, MPI_COMM_WORLD, &requests[i]);
    MPI_Waitall(window, requests, MPI_STATUSES_IGNORE);
    MPI_Recv(&reply, 1, MPI_DOUBLE, 1, 0, MPI_COMM_WORLD, MPI_STATUS_IGNORE);
  } else {
    for (int i = 0; i < window; i++) MPI_Irecv(outputs[i], count, MPI_DOUBLE, 0, 0, MPI_COMM_WORLD, &requests[i]);
    MPI_Waitall(window, requests, MPI_STATUSES_IGNORE);
    MPI_Send(&reply, 1, MPI_DOUBLE, 0, 0, MPI_COMM_WORLD);
  }
}

static void barrier(double* input, double* output, long count) {
  (void)input, (void)output, (void)count;
  MPI_Barrier(MPI_COMM_WORLD);
}

static void broadcast(double* input, double* output, long count) {
  MPI_Bcast(self == 0 ? input : output, count, MPI_DOUBLE, 0, MPI_COMM_WORLD);
}

static void reduce(double* input, double* output, long count) {
  MPI_Reduce(input, output, count, MPI_DOUBLE, MPI_SUM, 0, MPI_COMM_WORLD);
}

static void allreduce(double* input, double* output, long count) {
  MPI_Allreduce(input, output, count, MPI_DOUBLE, MPI_SUM, MPI_COMM_WORLD);
}

static void reduce_scatter(double* input, double* output, long count) {
  MPI_Reduce_scatter_block(input, output, count, MPI_DOUBLE, MPI_SUM, MPI_COMM_WORLD);
}

static void scan(double* input, double* output, long count) {
  MPI_Scan(input, output, count, MPI_DOUBLE, MPI_SUM, MPI_COMM_WORLD);
}

static void gather(double* input, double* output, long count) {
  MPI_Gather(input, count, MPI_DOUBLE, output, count, MPI_DOUBLE, 0, MPI_COMM_WORLD);
}

static void scatter(double* input, double* output, long count) {
  MPI_Scatter(input, count, MPI_DOUBLE, output, count, MPI_DOUBLE, 0, MPI_COMM_WORLD);
}

static void allgather(double* input, double* output, long count) {
  MPI_Allgather(input, count, MPI_DOUBLE, output, count, MPI_DOUBLE, MPI_COMM_WORLD);
}

static void alltoall(double* input, double* output, long count) {
  MPI_Alltoall(input, count, MPI_DOUBLE, output, count, MPI_DOUBLE, MPI_COMM_WORLD);
}

operation* contender_collective(enum work work) {
  static operation* const COLLECTIVES[WORKS] = {
      [BARRIER] = barrier,         [BROADCAST] = broadcast,           [REDUCE] = reduce,     [ALLREDUCE] = allreduce,
      [ALLREDUCE_NEW] = allreduce, [REDUCE_SCATTER] = reduce_scatter, [SCAN] = scan,         [GATHER] = gather,
      [SCATTER] = scatter,         [ALLGATHER] = allgather,           [ALLTOALL] = alltoall,
  };
  return COLLECTIVES[work];
}
