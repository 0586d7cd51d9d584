// An MPI library as a contender, used as a C program would use it.
#include <mpi.h>
#include <stdlib.h>

#include "contender.h"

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

void contender_allreduce(double* input, double* output, long count) {
  MPI_Allreduce(input, output, count, MPI_DOUBLE, MPI_SUM, MPI_COMM_WORLD);
}
