// What method.c times. mpi.c and limit.c each supply it.
#pragma once

enum { LARGEST_BATCH = 256 };

enum work {
  PING_PONG,
  SENDRECV,
  STREAM,
  BARRIER,
  BROADCAST,
  REDUCE,
  ALLREDUCE,
  ALLREDUCE_NEW,
  REDUCE_SCATTER,
  SCAN,
  GATHER,
  SCATTER,
  ALLGATHER,
  ALLTOALL,
  WORKS
};

// `count` is that of one rank's block.
typedef void operation(double* input, double* output, long count);

// Every rank makes the same calls in the same order.
void contender_open(int rank, long most_bytes);
void contender_close(void);
double* contender_alloc(long count);
// Arrays are freed in the reverse order of their allocation.
void contender_free(double* array);
void contender_barrier(void);
// Rank 0's input goes to rank 1's output, and then rank 1's input to rank 0's output.
void contender_ping_pong(double* input, double* output, long count);
// Each rank's input goes to the other's output, both at once.
void contender_sendrecv(double* input, double* output, long count);
// Rank 0's inputs go to rank 1's outputs, all under way at once. Rank 0 returns only when rank 1 has them all.
void contender_stream(double** inputs, double** outputs, int window, long count);
// NULL if the contender does not have it. The root is rank 0, and the operator is the sum.
operation* contender_collective(enum work work);
