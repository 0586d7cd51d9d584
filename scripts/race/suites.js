// Who runs in each suite, and with which command. An entry is one setting of one contender.
import { fileURLToPath } from 'node:url';
import { MiB } from '../../dist/base/size.js';
import { BLOCKING, LIMIT, MPI4PY, MPICH, OPEN_MPI, OPEN_MPI_UCX, ORDINARY, PERFTEST, POOL } from './names.js';
import { PYTHON } from './peers.js';
import { COLLECTIVE_SIZES, heat, heatsFor, MESSAGE_SIZES, SIZES, TCP_WARM_UP } from './plan.js';
import { mpichSettings, openMpiSettings, RING, TUNED_GLIBC, VADER } from './settings.js';
import { digestSolve, disagreements, WIDTHS } from './solver.js';

export const MESSAGE_SUITES = ['ping-pong', 'sendrecv', 'stream'];
export const TCP_SUITES = ['tcp-ping-pong', 'tcp-allreduce'];

const path = (relative) => fileURLToPath(new URL(relative, import.meta.url));
const built = (name) => path(`../../build/race/${name}`);
const pinned = (cpus, ranks) => ['-n', String(ranks), 'bash', path('ranks/pin.sh'), cpus.join(',')];
const mca = (parameters) => Object.entries(parameters).flatMap(([name, value]) => ['--mca', name, String(value)]);
const OPEN_MPI_FLAGS = ['--allow-run-as-root', '--oversubscribe', '--bind-to', 'none'];

const UCX_ON_RXE = { UCX_NET_DEVICES: 'rxe0:1', UCX_TLS: 'rc,self', UCX_IB_GID_INDEX: '1' };

function overOpenMpi(contender, suite, args, yielding) {
  return Object.entries(openMpiSettings(suite)).map(([setting, parameters]) => {
    const flags = [...OPEN_MPI_FLAGS, ...mca({ ...parameters, mpi_yield_when_idle: Number(yielding) })];
    return { contender, setting, command: ['mpirun.openmpi', ...flags, ...args], env: TUNED_GLIBC };
  });
}

function openMpi(suite, job, heats, yielding = false) {
  return overOpenMpi(OPEN_MPI, suite, [...job, built('openmpi'), ...heats], yielding);
}

/** Debian builds mpi4py on Open MPI, so it runs under each of the same settings. */
function mpi4py(suite, job, heats) {
  return overOpenMpi(MPI4PY, suite, [...job, PYTHON, path('ranks/method.py'), ...heats], false);
}

function mpich(suite, job, args, program = 'mpich') {
  return Object.entries(mpichSettings(suite)).map(([setting, env]) => {
    const command = ['mpiexec.mpich', ...job, built(program), ...args];
    return { contender: MPICH, setting, command, env: { ...TUNED_GLIBC, ...env } };
  });
}

function limit(work, job, heats) {
  const programs = MESSAGE_SUITES.includes(work) ? ['limit', 'limit-loop'] : work === 'allreduce' ? ['limit'] : [];
  return programs.map((setting) => {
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

function twoRanks(work, defaultSizes, { cpus, sizes = defaultSizes }) {
  const job = pinned(cpus, 2);
  const heats = heatsFor(work, sizes);
  return [
    ...ours('shm', job, heats),
    // Blocking calls cannot keep a window of messages under way.
    ...(work === 'stream'
      ? []
      : [{ contender: BLOCKING, command: node(job, 'method.js', 'shm', 'blocking', ...heats) }]),
    ...openMpi(work, job, heats),
    ...mpich(work, job, heats),
    ...mpi4py(work, job, heats),
    ...limit(work, job, heats),
  ];
}

function overTcp(work, { cpus, sizes = MESSAGE_SIZES }) {
  const job = pinned(cpus, 2);
  const heats = heatsFor(work, sizes, TCP_WARM_UP);
  return [
    ...ours('tcp', job, heats),
    { contender: BLOCKING, command: node(job, 'method.js', 'tcp', 'blocking', ...heats) },
    ...openMpi(`tcp-${work}`, job, heats),
  ];
}

function crowded({ cpus }) {
  const job = pinned(cpus, 8);
  // Eight engines that compile on two cores take hundreds of large calls to finish, and thousands of small ones.
  const heats = [heat('allreduce', MiB, 600, 60), heat('allreduce', 8, 100, 60)];
  return [...ours('shm', job, heats), ...openMpi('crowded', job, heats, true)];
}

/** Each grid is a job of its own, so that every solve starts cold. */
function solver({ cpus }) {
  const job = pinned(cpus, 2);
  return WIDTHS.map(String)
    .flatMap((width) => [
      { contender: POOL, command: node(job, 'cg.js', 'pool', width) },
      { contender: BLOCKING, command: node(job, 'cg.js', 'blocking', width) },
      { contender: ORDINARY, command: node(job, 'cg.js', 'ordinary', width) },
      ...overOpenMpi(OPEN_MPI, 'cg', [...job, built('cg-openmpi'), width], false),
      ...mpich('cg', job, [width], 'cg-mpich'),
    ])
    .map((entry) => ({ ...entry, digest: digestSolve }));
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

function collective(work, title, sizes = COLLECTIVE_SIZES) {
  return { title: `${title} over shared memory, 2 ranks`, entries: (options) => twoRanks(work, sizes, options) };
}

const ofBlocks = (work, title) => collective(work, `${title}, by the size of one rank's block,`);

const COLLECTIVES = {
  barrier: {
    title: 'Barrier over shared memory, 2 ranks',
    entries: ({ cpus }) => twoRanks('barrier', [0], { cpus }),
  },
  broadcast: collective('broadcast', 'Broadcast'),
  reduce: collective('reduce', 'Reduce of doubles'),
  allreduce: collective('allreduce', 'Allreduce of doubles', SIZES),
  'reduce-scatter': ofBlocks('reduce-scatter', 'Reduce-scatter of doubles'),
  scan: collective('scan', 'Scan of doubles'),
  gather: ofBlocks('gather', 'Gather'),
  scatter: ofBlocks('scatter', 'Scatter'),
  allgather: ofBlocks('allgather', 'Allgather'),
  alltoall: ofBlocks('alltoall', 'Alltoall'),
};
export const COLLECTIVE_SUITES = Object.keys(COLLECTIVES);

export const SUITES = {
  'ping-pong': {
    title: 'Ping-pong over shared memory, 2 ranks: half a round trip',
    entries: (options) => twoRanks('ping-pong', SIZES, options),
  },
  sendrecv: {
    title: 'Sendrecv over shared memory, 2 ranks: one exchange',
    entries: (options) => twoRanks('sendrecv', MESSAGE_SIZES, options),
  },
  stream: {
    title: 'A stream over shared memory, 2 ranks: one message of a window',
    entries: (options) => twoRanks('stream', MESSAGE_SIZES, options),
  },
  ...COLLECTIVES,
  crowded: {
    title: 'Allreduce of doubles over shared memory, 8 ranks on 2 cores, Open MPI yielding',
    entries: crowded,
  },
  'tcp-ping-pong': {
    title: 'Ping-pong over TCP on loopback, 2 ranks: half a round trip',
    entries: (options) => overTcp('ping-pong', options),
  },
  'tcp-allreduce': {
    title: 'Allreduce of doubles over TCP on loopback, 2 ranks',
    entries: (options) => overTcp('allreduce', options),
  },
  cg: {
    title: 'Conjugate gradients over shared memory, 2 ranks, from a cold start',
    entries: solver,
    failuresAmong: disagreements,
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
