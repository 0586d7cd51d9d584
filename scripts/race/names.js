// The contenders, as the tables and the JSON file name them.
export const POOL = 'pool arrays';
export const ORDINARY = 'ordinary arrays';
export const LIMIT = 'limit';
export const OPEN_MPI = 'Open MPI';
export const MPICH = 'MPICH';
export const OPEN_MPI_UCX = 'Open MPI 5, UCX';
export const PERFTEST = 'ib_write_bw';
