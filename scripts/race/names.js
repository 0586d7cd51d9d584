// The contenders, as the tables and the JSON file name them.
export const POOL = 'pool arrays';
export const BLOCKING = 'pool arrays, blocking';
export const ORDINARY = 'ordinary arrays';
export const LIMIT = 'limit';
export const OPEN_MPI = 'Open MPI';
export const MPICH = 'MPICH';
export const MPI4PY = 'mpi4py';
export const OPEN_MPI_UCX = 'Open MPI 5, UCX';
export const PERFTEST = 'ib_write_bw';

/** By the words that `--contenders` takes. */
export const CONTENDERS = {
  pool: POOL,
  blocking: BLOCKING,
  ordinary: ORDINARY,
  openmpi: OPEN_MPI,
  mpich: MPICH,
  mpi4py: MPI4PY,
  limit: LIMIT,
  'openmpi-ucx': OPEN_MPI_UCX,
  perftest: PERFTEST,
};
