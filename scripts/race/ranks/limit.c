// The limit: two processes that map each other's arrays, and copy or sum half each. MPI only sets up the mapping.
#include <mpi.h>
#include <stdatomic.h>
#include <stdint.h>
#include <string.h>

#include "contender.h"

enum { LINE = 64, PAGE = 4096, SLACK = 1 << 20 };

// The ranks allocate in step, so an array has the same offset in both arenas. An arena's first page holds a counter.
static char* arenas[2];
static long used = PAGE;
static long meetings;
static int self;
static MPI_Win window;

static uintptr_t round_up(uintptr_t value, uintptr_t step) { return (value + step - 1) / step * step; }

static atomic_long* counter_of(int rank) { return (atomic_long*)arenas[rank]; }

static double* twin(int rank, double* mine) { return (double*)(arenas[rank] + ((char*)mine - arenas[self])); }

void contender_open(int rank, long most_bytes) {
  char* base;
  self = rank;
  MPI_Win_allocate_shared(round_up(most_bytes + SLACK, PAGE), 1, MPI_INFO_NULL, MPI_COMM_WORLD, &base, &window);
  for (int owner = 0; owner < 2; owner++) {
    MPI_Aint bytes;
    int unit;
    MPI_Win_shared_query(window, owner, &bytes, &unit, &base);
    arenas[owner] = (char*)round_up((uintptr_t)base, PAGE);
  }
  atomic_store(counter_of(self), 0);
  MPI_Barrier(MPI_COMM_WORLD);
}

void contender_close(void) { MPI_Win_free(&window); }

double* contender_alloc(long count) {
  double* array = (double*)(arenas[self] + used);
  used += round_up(count * sizeof(double), LINE);
  return array;
}

void contender_free(double* array) { used = (char*)array - arenas[self]; }

void contender_barrier(void) {
  atomic_store_explicit(counter_of(self), ++meetings, memory_order_release);
  while (atomic_load_explicit(counter_of(1 - self), memory_order_acquire) < meetings) {
  }
}

// The halves meet at a cache line, so rank 1 does all of a very small array.
static long edge(int rank, long count) { return rank == 2 ? count : rank * (count / 16 * 8); }

// Which of the two is faster depends on the size and the processor, so both are built.
static void copy(long count, const double* restrict source, double* restrict sink) {
#ifdef COPY_IN_A_LOOP
  for (long i = 0; i < count; i++) sink[i] = source[i];
#else
  memcpy(sink, source, count * sizeof(double));
#endif
}

void contender_ping_pong(double* input, double* output, long count) {
  long from = edge(self, count), to = edge(self + 1, count);
  contender_barrier();
  for (int sender = 0; sender < 2; sender++) {
    copy(to - from, twin(sender, input) + from, twin(1 - sender, output) + from);
    contender_barrier();
  }
}

void contender_sendrecv(double* input, double* output, long count) {
  contender_barrier();
  copy(count, twin(1 - self, input), output);
  contender_barrier();
}

void contender_stream(double** inputs, double** outputs, int window, long count) {
  long from = edge(self, count), to = edge(self + 1, count);
  contender_barrier();
  for (int i = 0; i < window; i++) copy(to - from, twin(0, inputs[i]) + from, twin(1, outputs[i]) + from);
  contender_barrier();
}

static void add(long count, const double* restrict left, const double* restrict right, double* restrict first,
                double* restrict second) {
  for (long i = 0; i < count; i++) {
    double total = left[i] + right[i];
    first[i] = total;
    second[i] = total;
  }
}

static void allreduce(double* input, double* output, long count) {
  long from = edge(self, count), to = edge(self + 1, count);
  contender_barrier();
  add(to - from, twin(0, input) + from, twin(1, input) + from, twin(0, output) + from, twin(1, output) + from);
  contender_barrier();
}

operation* contender_collective(enum work work) { return work == ALLREDUCE ? allreduce : NULL; }
