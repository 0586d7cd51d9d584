// Who runs in each suite, and with which command. An entry is one setting of one contender.
import { fileURLToPath } from 'node:url';
import { KiB, MiB } from '../../dist/base/size.js';
import { BLOCKING, LIMIT, MPI4PY, MPICH, OPEN_MPI, OPEN_MPI_UCX, ORDINARY, PERFTEST, POOL } from './names.js';
import { PYTHON } from './peers.js';
import { heat, heatsFor, MESSAGE_SIZES, SIZES } from './plan.js';

const path = (relative) => fileURLToPath(new URL(relative, import.meta.url));
const built = (name) => path(`../../build/race/${name}`);
const pinned = (cpus, ranks) => ['-n', String(ranks), 'bash', path('ranks/pin.sh'), cpus.join(',')];
const mca = (parameters) => Object.entries(parameters).flatMap(([name, value]) => ['--mca', name, String(value)]);
const OPEN_MPI_FLAGS = ['--allow-run-as-root', '--oversubscribe', '--bind-to', 'none'];

/** Huge pages make the kernel's single copy cheaper, and a heap that never shrinks spares scratch buffers their faults. */
const TUNED_MALLOC = {
  GLIBC_TUNABLES: `glibc.malloc.hugetlb=1:glibc.malloc.mmap_max=0:glibc.malloc.trim_threshold=${1024 * MiB}`,
};
const VADER = { pml: 'ob1', btl: 'self,vader' };
const SINGLE_COPY = { ...VADER, btl_vader_single_copy_mechanism: 'cma' };
const TWO_COPIES = { ...VADER, btl_vader_single_copy_mechanism: 'none', btl_vader_eager_limit: 32 * KiB };
const RING = { coll_tuned_use_dynamic_rules: 1, coll_tuned_allreduce_algorithm: 'ring' };
const UCX_ON_RXE = { UCX_NET_DEVICES: 'rxe0:1', UCX_TLS: 'rc,self', UCX_IB_GID_INDEX: '1' };

/** No one setting is best at every size, so each runs, and the fastest counts. */
const OPEN_MPI_SETTINGS = { 'single copy': SINGLE_COPY, 'two copies': TWO_COPIES };
const OPEN_MPI_ALLREDUCE_SETTINGS = {
  'single copy': SINGLE_COPY,
  'single copy, ring': { ...SINGLE_COPY, ...RING },
  'two copies, ring': { ...TWO_COPIES, ...RING },
};
const MPICH_SETTINGS = { 'single copy': {}, 'two copies': { UCX_TLS: 'self,posix' } };

function overOpenMpi(contender, settings, args, yielding) {
  return Object.entries(settings).map(([setting, parameters]) => {
    const flags = [...OPEN_MPI_FLAGS, ...mca({ ...parameters, mpi_yield_when_idle: Number(yielding) })];
    return { contender, setting, command: ['mpirun.openmpi', ...flags, ...args], env: TUNED_MALLOC };
  });
}

function openMpi(settings, job, heats, yielding = false) {
  return overOpenMpi(OPEN_MPI, settings, [...job, built('openmpi'), ...heats], yielding);
}

/** Debian builds mpi4py on Open MPI, so it runs under each of the same settings. */
function mpi4py(settings, job, heats) {
  return overOpenMpi(MPI4PY, settings, [...job, PYTHON, path('ranks/method.py'), ...heats], false);
}

function mpich(job, heats) {
  return Object.entries(MPICH_SETTINGS).map(([setting, env]) => {
    const command = ['mpiexec.mpich', ...job, built('mpich'), ...heats];
    return { contender: MPICH, setting, command, env: { ...TUNED_MALLOC, ...env } };
  });
}

function limit(work, job, heats) {
  return (work === 'allreduce' ? ['limit'] : ['limit', 'limit-loop']).map((setting) => {
    const command = ['mpirun.openmpi', ...OPEN_MPI_FLAGS, ...mca(VADER), ...job, built(setting), ...heats];
    return { contender: LIMIT, setting, command };
  });
}

/** MPICH's launcher starts our ranks, since `prereg run` cannot put pin.sh before Node. */
function node(job, script, ...args) {
  return ['mpiexec.mpich', ...job, process.execPath, path(`ranks/${script}`), ...args.map(String)];
}

function ours(transport, job, heats) {
  return [
    { contender: POOL, command: node(job, 'method.js', transport, 'pool', ...heats) },
    { contender: ORDINARY, command: node(job, 'method.js', transport, 'ordinary', ...heats) },
  ];
}

function twoRanks(work, settings, defaultSizes, { cpus, sizes = defaultSizes }) {
  const job = pinned(cpus, 2);
  const heats = heatsFor(work, sizes);
  return [
    ...ours('shm', job, heats),
    // Blocking calls cannot keep a window of messages under way.
    ...(work === 'stream'
      ? []
      : [{ contender: BLOCKING, command: node(job, 'method.js', 'shm', 'blocking', ...heats) }]),
    ...openMpi(settings, job, heats),
    ...mpich(job, heats),
    ...mpi4py(settings, job, heats),
    ...limit(work, job, heats),
  ];
}

function crowded({ cpus }) {
  const job = pinned(cpus, 8);
  // Eight engines that compile on two cores take hundreds of calls to finish.
  const heats = [heat('allreduce', MiB, 600, 60)];
  return [...ours('shm', job, heats), ...openMpi(OPEN_MPI_ALLREDUCE_SETTINGS, job, heats, true)];
}

export const MESSAGES_PER_SECOND = 100;

function lowRate({ cpus }) {
  const command = (calls) => node(pinned(cpus, 2), 'low-rate.js', calls, MESSAGES_PER_SECOND);
  return [
    { contender: POOL, command: command('awaited') },
    { contender: BLOCKING, command: command('blocking') },
  ];
}

const GUEST_JOB = pinned([0, 1], 2);
const WRITE = { bytes: MiB, depth: 8, count: 300, mtu: 4096 };

function write() {
  const args = [WRITE.bytes, WRITE.depth, WRITE.count, WRITE.mtu].map(String);
  return [
    { contender: POOL, command: node(GUEST_JOB, 'write.js', ...args) },
    { contender: PERFTEST, command: ['bash', path('ranks/perftest.sh'), ...args] },
  ];
}

function newBuffers({ openMpi5 }) {
  const heats = [heat('allreduce-new', 4 * MiB, 3, 7)];
  if (openMpi5 === undefined) return ours('verbs', GUEST_JOB, heats);
  const overUcx = (setting, parameters) => {
    const flags = mca({ pml: 'ucx', pml_ucx_tls: 'any', pml_ucx_devices: 'any', btl: 'self', ...parameters });
    const command = [`${openMpi5}/bin/mpirun`, ...OPEN_MPI_FLAGS, ...flags, ...GUEST_JOB, built('openmpi-5'), ...heats];
    return { contender: OPEN_MPI_UCX, setting, command, env: UCX_ON_RXE };
  };
  return [...ours('verbs', GUEST_JOB, heats), overUcx('default', {}), overUcx('ring', RING)];
}

export const SUITES = {
  'ping-pong': {
    title: 'Ping-pong over shared memory, 2 ranks: half a round trip',
    entries: (options) => twoRanks('ping-pong', OPEN_MPI_SETTINGS, SIZES, options),
  },
  sendrecv: {
    title: 'Sendrecv over shared memory, 2 ranks: one exchange',
    entries: (options) => twoRanks('sendrecv', OPEN_MPI_SETTINGS, MESSAGE_SIZES, options),
  },
  stream: {
    title: 'A stream over shared memory, 2 ranks: one message of a window',
    entries: (options) => twoRanks('stream', OPEN_MPI_SETTINGS, MESSAGE_SIZES, options),
  },
  allreduce: {
    title: 'Allreduce of doubles over shared memory, 2 ranks',
    entries: (options) => twoRanks('allreduce', OPEN_MPI_ALLREDUCE_SETTINGS, SIZES, options),
  },
  crowded: {
    title: 'Allreduce of doubles over shared memory, 8 ranks on 2 cores, Open MPI yielding',
    entries: crowded,
  },
  memory: {
    title: 'Memory and idleness over shared memory, 2 ranks',
    once: true,
    entries: ({ cpus }) => [{ contender: POOL, command: node(pinned(cpus, 2), 'memory.js', 1_000_000) }],
  },
  'low-rate': {
    title: `CPU use over shared memory, of a rank that receives ${MESSAGES_PER_SECOND} messages of 8 B a second`,
    once: true,
    entries: lowRate,
  },
  write: {
    title: `RDMA write on emulated soft-RoCE: ${WRITE.count} writes, ${WRITE.depth} at once, MTU ${WRITE.mtu}`,
    guest: true,
    entries: write,
  },
  'new-buffers': {
    title: 'Allreduce of doubles on emulated soft-RoCE, 2 ranks, new buffers on each call',
    guest: true,
    entries: newBuffers,
  },
};

/** A suite's entries: those of `options.contenders`, or all of them. */
export function entriesOf(suite, options) {
  return SUITES[suite].entries(options).filter(({ contender }) => options.contenders?.includes(contender) ?? true);
}
