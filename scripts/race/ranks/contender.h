// What method.c times. mpi.c and limit.c each supply it.
#pragma once

// Every rank makes the same calls in the same order.
void contender_open(int rank, long most_bytes);
void contender_close(void);
double* contender_alloc(long count);
// Arrays are freed in the reverse order of their allocation.
void contender_free(double* array);
void contender_barrier(void);
// Rank 0's input goes to rank 1's output, and then rank 1's input to rank 0's output.
void contender_ping_pong(double* input, double* output, long count);
void contender_allreduce(double* input, double* output, long count);
