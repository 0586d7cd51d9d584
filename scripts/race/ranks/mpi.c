// An MPI library as a contender, used as a C program would use it.
#include <mpi.h>
#include <stdlib.h>

#include "contender.h"

// GCC takes MPICH's MPI_STATUSES_IGNORE for an array that is too short.
#pragma GCC diagnostic ignored "-Wstringop-overflow"

static int self;

void contender_open(int rank, long most_bytes) {
  (void)most_bytes;
  self = rank;
}

void contender_close(void) {}

double* contender_alloc(long count) { return malloc(count * sizeof(double)); }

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

void contender_allreduce(double* input, double* output, long count) {
  MPI_Allreduce(input, output, count, MPI_DOUBLE, MPI_SUM, MPI_COMM_WORLD);
}
