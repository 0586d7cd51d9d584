// Runs under MPICH the calls that test/host/collectives-mpich.test.js has written down.
// DIRECTORY/RANK.in holds, for each call: a struct call, two arrays with a count for each rank, and the input.
// Each call's output is appended to DIRECTORY/RANK.out.
#include <mpi.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

enum kind { REDUCE, ALLREDUCE, REDUCE_SCATTER, SCAN, EXCLUSIVE_SCAN, BROADCAST, GATHER, SCATTER, ALLGATHER, ALLTOALL };

struct call {
  int kind, type, op, root, input_count, output_count;
};

static void require(int condition, const char* what) {
  if (condition) return;
  fprintf(stderr, "could not %s\n", what);
  MPI_Abort(MPI_COMM_WORLD, 1);
}

// `compose` of test/support/collective-cases.js.
static void compose(void* left, void* right, int* count, MPI_Datatype* type) {
  (void)type;
  const unsigned* a = left;
  unsigned* b = right;
  for (int i = 0; i < *count; i++) {
    const unsigned factor = (b[i] >> 16) | 1;
    b[i] = (((a[i] >> 16) | 1) * factor) << 16 | ((a[i] * factor + b[i]) & 0xffff);
  }
}

// Returns the counts, followed by where each block starts.
static int* read_counts(FILE* file, int size) {
  int* counts = calloc(2 * size, sizeof(int));
  require(counts != NULL && fread(counts, sizeof(int), size, file) == (size_t)size, "read the counts");
  for (int rank = 1; rank < size; rank++) counts[size + rank] = counts[size + rank - 1] + counts[rank - 1];
  return counts;
}

static FILE* open_own(const char* directory, int rank, const char* suffix, const char* mode) {
  char path[4096];
  snprintf(path, sizeof path, "%s/%d.%s", directory, rank, suffix);
  FILE* file = fopen(path, mode);
  require(file != NULL, "open a file");
  return file;
}

int main(int argc, char** argv) {
  MPI_Init(&argc, &argv);
  require(argc == 2, "find the directory among the arguments");
  const MPI_Comm world = MPI_COMM_WORLD;
  int rank, size;
  MPI_Comm_rank(world, &rank);
  MPI_Comm_size(world, &size);
  const MPI_Datatype types[] = {MPI_INT8_T,   MPI_UINT8_T, MPI_INT16_T,  MPI_UINT16_T, MPI_INT32_T,
                                MPI_UINT32_T, MPI_INT64_T, MPI_UINT64_T, MPI_FLOAT,    MPI_DOUBLE};
  MPI_Op ops[] = {MPI_SUM, MPI_PROD, MPI_MIN, MPI_MAX, MPI_BAND, MPI_BOR, MPI_BXOR, MPI_OP_NULL};
  MPI_Op_create(compose, 0, &ops[7]);
  FILE* calls = open_own(argv[1], rank, "in", "rb");
  FILE* results = open_own(argv[1], rank, "out", "wb");

  struct call call;
  while (fread(&call, sizeof call, 1, calls) == 1) {
    const MPI_Datatype type = types[call.type];
    const MPI_Op op = ops[call.op];
    const int count = call.input_count;
    int element;
    MPI_Type_size(type, &element);
    int* sent = read_counts(calls, size);
    int* counts = read_counts(calls, size);
    char* in = calloc(count + 1, element);
    char* out = calloc(count + call.output_count + 1, element);
    require(in != NULL && out != NULL && fread(in, element, count, calls) == (size_t)count, "read the input");
    switch (call.kind) {
      case REDUCE:
        MPI_Reduce(in, out, count, type, op, call.root, world);
        break;
      case ALLREDUCE:
        MPI_Allreduce(in, out, count, type, op, world);
        break;
      case REDUCE_SCATTER:
        MPI_Reduce_scatter(in, out, counts, type, op, world);
        break;
      case SCAN:
        MPI_Scan(in, out, count, type, op, world);
        break;
      case EXCLUSIVE_SCAN:
        MPI_Exscan(in, out, count, type, op, world);
        break;
      case BROADCAST:
        MPI_Bcast(memcpy(out, in, (size_t)count * element), count, type, call.root, world);
        break;
      case GATHER:
        MPI_Gatherv(in, count, type, out, counts, counts + size, type, call.root, world);
        break;
      case SCATTER:
        MPI_Scatterv(in, counts, counts + size, type, out, call.output_count, type, call.root, world);
        break;
      case ALLGATHER:
        MPI_Allgatherv(in, count, type, out, counts, counts + size, type, world);
        break;
      case ALLTOALL:
        MPI_Alltoallv(in, sent, sent + size, type, out, counts, counts + size, type, world);
        break;
    }
    require(fwrite(out, element, call.output_count, results) == (size_t)call.output_count, "write the output");
    free(sent);
    free(counts);
    free(in);
    free(out);
  }
  require(fclose(results) == 0, "write the output");
  MPI_Op_free(&ops[7]);
  return MPI_Finalize();
}
