// How the peers are tuned. No one setting is best at every size, so each runs, and the fastest counts.
// A collective gains a setting only where a trial of the peer's algorithms found it faster than the default.
import { KiB, MiB } from '../../dist/base/size.js';

export const TUNED_GLIBC = {
  GLIBC_TUNABLES: [
    // Huge pages make the kernel's single copy cheaper.
    'glibc.malloc.hugetlb=1',
    // A heap that never shrinks spares scratch buffers their faults.
    'glibc.malloc.mmap_max=0',
    `glibc.malloc.trim_threshold=${1024 * MiB}`,
    // On AMD's processors, `rep movsb` is four times slower between arrays that start 16 bytes apart in their pages.
    `glibc.cpu.x86_rep_movsb_threshold=${1024 * MiB}`,
  ].join(':'),
};

export const VADER = { pml: 'ob1', btl: 'self,vader' };
const SINGLE_COPY = { ...VADER, btl_vader_single_copy_mechanism: 'cma' };
const TWO_COPIES = { ...VADER, btl_vader_single_copy_mechanism: 'none', btl_vader_eager_limit: 32 * KiB };
const tuned = (call, algorithm) => ({ coll_tuned_use_dynamic_rules: 1, [`coll_tuned_${call}_algorithm`]: algorithm });
export const RING = tuned('allreduce', 'ring');
/** Open MPI's own collectives in shared memory, which are off by default. It has four. */
const COLL_SM = { 'coll/sm': { ...SINGLE_COPY, coll_sm_priority: 100 } };

const OPEN_MPI_USUAL = { 'single copy': SINGLE_COPY, 'two copies': TWO_COPIES };
const OPEN_MPI_ALLREDUCE = {
  'single copy': SINGLE_COPY,
  'single copy, ring': { ...SINGLE_COPY, ...RING },
  'two copies, ring': { ...TWO_COPIES, ...RING },
  'two copies, linear': { ...TWO_COPIES, ...tuned('allreduce', 'basic_linear') },
};
const TCP = { pml: 'ob1', btl: 'self,tcp', btl_tcp_if_include: 'lo' };
/** The default limit counts the header too, so a message of 64 KiB just misses it. */
const TCP_EAGER = { ...TCP, btl_tcp_eager_limit: 260 * KiB, btl_tcp_max_send_size: 260 * KiB };
const OPEN_MPI_TCP = { default: TCP, 'eager to 256 KiB': TCP_EAGER };
const OPEN_MPI_BY_SUITE = {
  'tcp-ping-pong': OPEN_MPI_TCP,
  'tcp-allreduce': {
    ...OPEN_MPI_TCP,
    'eager to 256 KiB, ring': { ...TCP_EAGER, ...RING },
    'eager to 256 KiB, recursive doubling': { ...TCP_EAGER, ...tuned('allreduce', 'recursive_doubling') },
  },
  barrier: { 'single copy': SINGLE_COPY, ...COLL_SM },
  broadcast: { ...OPEN_MPI_USUAL, ...COLL_SM },
  reduce: { ...OPEN_MPI_USUAL, ...COLL_SM },
  allreduce: { ...OPEN_MPI_ALLREDUCE, ...COLL_SM },
  // coll/sm spins for long before it yields.
  crowded: OPEN_MPI_ALLREDUCE,
  cg: { ...OPEN_MPI_USUAL, 'coll/sm': { ...TWO_COPIES, coll_sm_priority: 100 } },
};

/** MCA parameters, by the name of the setting. */
export const openMpiSettings = (suite) => OPEN_MPI_BY_SUITE[suite] ?? OPEN_MPI_USUAL;

const MPICH_USUAL = { 'single copy': {}, 'two copies': { UCX_TLS: 'self,posix' } };
const MPICH_ALGORITHMS = {
  barrier: ['single copy', 'BARRIER', 'dissemination'],
  broadcast: ['two copies', 'BCAST', 'binomial'],
  reduce: ['two copies', 'REDUCE', 'binomial'],
  allreduce: ['single copy', 'ALLREDUCE', 'recursive_doubling'],
  'reduce-scatter': ['single copy', 'REDUCE_SCATTER_BLOCK', 'pairwise'],
  allgather: ['single copy', 'ALLGATHER', 'ring'],
  alltoall: ['single copy', 'ALLTOALL', 'pairwise'],
};

/** Environment variables, by the name of the setting. */
export function mpichSettings(suite) {
  if (!(suite in MPICH_ALGORITHMS)) return MPICH_USUAL;
  const [copies, call, algorithm] = MPICH_ALGORITHMS[suite];
  const env = { ...MPICH_USUAL[copies], [`MPIR_CVAR_${call}_INTRA_ALGORITHM`]: algorithm };
  return { ...MPICH_USUAL, [`${copies}, ${algorithm.replace('_', ' ')}`]: env };
}
