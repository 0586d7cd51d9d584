// Usage: PROGRAM WIDTH
// One rank of a peer in the conjugate-gradient solver. cg.js describes it, and is the same, step for step: change both.
#include <math.h>
#include <mpi.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>

enum { LINE = 64 };
static const double TOLERANCE = 1e-8;
static const double LARGEST_ERROR = 1e-6;

static int rank, ranks, width, rows, stride, max_iterations;
static double *x, *r, *p, *q;
static double* clock_readings;
static int readings;

static void fail(const char* why) {
  fprintf(stderr, "rank %d: %s: cg\n", rank, why);
  MPI_Abort(MPI_COMM_WORLD, 1);
}

static double* make(int count) {
  size_t bytes = (count * sizeof(double) / LINE + 1) * LINE;
  double* array = aligned_alloc(LINE, bytes);
  if (array == NULL) fail("out of memory");
  return memset(array, 0, bytes);
}

static double* row_of(double* array, int row) { return array + row * stride + 1; }

static void read_clock(void) {
  struct timespec time;
  clock_gettime(CLOCK_MONOTONIC, &time);
  clock_readings[readings++] = time.tv_sec * 1000000000L + time.tv_nsec;
}

static double solution(int row, int column) {
  double u = (rank * rows + row) / (width + 1.0);
  double v = column / (width + 1.0);
  return 16 * u * (1 - u) * v * (1 - v) * (1 + u + 2 * v * v);
}

static double multiply(void) {
  double dot = 0;
  for (int row = 1; row <= rows; row++) {
    for (int i = row * stride + 1; i <= row * stride + width; i++) {
      q[i] = 4 * p[i] - p[i - 1] - p[i + 1] - p[i - stride] - p[i + stride];
      dot += p[i] * q[i];
    }
  }
  return dot;
}

static double advance(double alpha) {
  double dot = 0;
  for (int i = stride; i < (rows + 1) * stride; i++) {
    x[i] += alpha * p[i];
    r[i] -= alpha * q[i];
    dot += r[i] * r[i];
  }
  return dot;
}

static void turn(double beta) {
  for (int i = stride; i < (rows + 1) * stride; i++) p[i] = r[i] + beta * p[i];
}

static void exchange(void) {
  read_clock();
  for (int peer = rank - 1; peer <= rank + 1; peer += 2) {
    if (peer < 0 || peer == ranks) continue;
    double* edge = row_of(p, peer < rank ? 1 : rows);
    double* halo = row_of(p, peer < rank ? 0 : rows + 1);
    MPI_Sendrecv(edge, width, MPI_DOUBLE, peer, 0, halo, width, MPI_DOUBLE, peer, 0, MPI_COMM_WORLD, MPI_STATUS_IGNORE);
  }
  read_clock();
}

static double total(double sum) {
  read_clock();
  MPI_Allreduce(MPI_IN_PLACE, &sum, 1, MPI_DOUBLE, MPI_SUM, MPI_COMM_WORLD);
  read_clock();
  return sum;
}

struct outcome {
  int iterations;
  double residual;
};

static struct outcome solve(void) {
  double first = total(advance(0));
  double squares = first, beta = 0;
  int iterations = 0;
  for (; squares > TOLERANCE * TOLERANCE * first && iterations < max_iterations; iterations++) {
    turn(beta);
    exchange();
    double alpha = squares / total(multiply());
    double next = total(advance(alpha));
    beta = next / squares;
    squares = next;
  }
  return (struct outcome){iterations, sqrt(squares / first)};
}

static void pose(void) {
  size_t bytes = (rows + 2) * stride * sizeof(double);
  for (int row = 0; row <= rows + 1; row++) {
    for (int column = 1; column <= width; column++) p[row * stride + column] = solution(row, column);
  }
  multiply();
  memcpy(r, q, bytes);
  memset(x, 0, bytes);
  memset(p, 0, bytes);
}

static void check(void) {
  for (int row = 1; row <= rows; row++) {
    for (int column = 1; column <= width; column++) {
      double error = fabs(x[row * stride + column] - solution(row, column));
      if (!(error <= LARGEST_ERROR)) fail("wrong result");
    }
  }
}

static void print(struct outcome outcome) {
  double* clocks = make(ranks * readings);
  MPI_Gather(clock_readings, readings, MPI_DOUBLE, clocks, readings, MPI_DOUBLE, 0, MPI_COMM_WORLD);
  if (rank == 0) {
    printf("{\"width\":%d,\"ranks\":%d,\"iterations\":%d,\"residual\":%.17g,\"clocks\":[", width, ranks,
           outcome.iterations, outcome.residual);
    for (int i = 0; i < ranks * readings; i++) printf("%s%.0f", i == 0 ? "" : ",", clocks[i]);
    puts("]}");
  }
  free(clocks);
}

int main(int argc, char** argv) {
  MPI_Init(&argc, &argv);
  MPI_Comm_rank(MPI_COMM_WORLD, &rank);
  MPI_Comm_size(MPI_COMM_WORLD, &ranks);
  width = atoi(argv[1]);
  max_iterations = 10 * width;
  rows = width / ranks;
  stride = width + 2;
  x = make((rows + 2) * stride);
  r = make((rows + 2) * stride);
  p = make((rows + 2) * stride);
  q = make((rows + 2) * stride);
  clock_readings = make(6 * max_iterations + 4);

  pose();
  read_clock();
  struct outcome outcome = solve();
  read_clock();
  check();
  print(outcome);
  return MPI_Finalize();
}
