// Tells from the environment what started this process, and connects to it.

import { fstatSync } from 'node:fs';
import { isIP } from 'node:net';
import { show } from '../../base/arguments.js';
import { core } from '../../base/core-addon.js';
import { RdmaError } from '../../base/errors.js';
import { DEFAULT_FAILURE_TIMEOUT_MS, failureTimeoutOf } from '../../base/failure-timeout.js';
import type { Launcher } from './launcher.js';
import { PmiLauncher } from './pmi-launcher.js';
import { PmixLauncher } from './pmix-launcher.js';
import { MAX_RENDEZVOUS_RANKS, type Rendezvous, RendezvousLauncher } from './rendezvous-launcher.js';
import { writeOutputAtOnce } from './run-settings.js';

type Start =
  | { readonly protocol: 'pmi'; readonly fd: number; readonly rank: number; readonly size: number }
  | ({ readonly protocol: 'rendezvous' } & Rendezvous)
  | { readonly protocol: 'pmix' }
  | { readonly protocol: 'none' };

/** The process id of the rank that has taken up the launcher's connection. Its children inherit it. */
export const JOINED = 'PREREG_RANK_PID';

const MEET = "set PREREG_RENDEZVOUS to rank 0's host and a free port, and PREREG_TOKEN to a secret.";
const USE_ANOTHER = "Start the job with `srun --mpi=pmi2`, MPICH's mpiexec, Open MPI's mpirun or `prereg run`.";

/** Where a rendezvous finds the rank and the size. A launcher that others start comes before those. */
const RANK_VARIABLES: readonly (readonly [string, ...string[]])[] = [
  ['PREREG_RANK'],
  ['RANK', 'WORLD_SIZE'],
  ['OMPI_COMM_WORLD_RANK', 'OMPI_COMM_WORLD_SIZE'],
  ['MV2_COMM_WORLD_RANK', 'MV2_COMM_WORLD_SIZE'],
  ['PMI_RANK', 'PMI_SIZE'],
  ['FLUX_TASK_RANK', 'FLUX_JOB_SIZE'],
  ['PALS_RANKID'],
  ['ALPS_APP_PE'],
  ['SLURM_PROCID', 'SLURM_STEP_NUM_TASKS', 'SLURM_NTASKS'],
  ['JOB_COMPLETION_INDEX'],
];

/** A variable that shows a launcher, the one that counts its tasks, its name, and the remedy. */
const WITHOUT_PMI: readonly (readonly [string, string | undefined, string, string])[] = [
  ['PMI_PORT', undefined, 'mpiexec in its port mode', 'Leave out -pmi-port.'],
  ['OMPI_COMM_WORLD_RANK', 'OMPI_COMM_WORLD_SIZE', 'An mpirun without PMIx', 'Use Open MPI 4 or later.'],
  ['MV2_COMM_WORLD_RANK', 'MV2_COMM_WORLD_SIZE', 'mpirun_rsh', "Use MVAPICH's mpiexec."],
  ['FLUX_TASK_RANK', 'FLUX_JOB_SIZE', 'Flux', 'Add `-o pmi=simple`.'],
  ['TORCHELASTIC_RUN_ID', 'WORLD_SIZE', 'torchrun', USE_ANOTHER],
  // A batch script has SLURM_NTASKS too, but is no step.
  ['SLURM_PROCID', 'SLURM_STEP_NUM_TASKS', 'srun', 'Add --mpi=pmi2 to srun.'],
  ['PALS_RANKID', undefined, "HPE's PALS", 'Have it serve PMIx, as with PALS_PMI=pmix.'],
  ['ALPS_APP_PE', undefined, 'aprun', USE_ANOTHER],
  ['PMI_RANK', 'PMI_SIZE', 'A launcher that sets no PMI_FD', USE_ANOTHER],
  ['PREREG_RANK', 'PREREG_SIZE', 'A launcher that sets PREREG_RANK', USE_ANOTHER],
];

function numberIn(env: NodeJS.ProcessEnv, name: string, min: number, max: number = 2 ** 31 - 1): number {
  const text = env[name] ?? '';
  if (/^\d{1,10}$/.test(text) && Number(text) >= min && Number(text) <= max) return Number(text);
  const expected = `an integer from ${min} to ${max}`;
  throw new RdmaError('ERR_LAUNCHER', `The launcher set ${name} to ${show(env[name])}, which is not ${expected}.`);
}

export function rendezvousIn(env: NodeJS.ProcessEnv): Rendezvous {
  const refuse = (message: string): RdmaError => new RdmaError('ERR_LAUNCHER', `PREREG_RENDEZVOUS is ${message}`);
  const [, inBrackets, name, port] =
    /^(?:\[([\da-f:.]+)\]|([\w.-]+)):(\d{1,5})$/i.exec(env.PREREG_RENDEZVOUS ?? '') ?? [];
  if (!(Number(port) > 0 && Number(port) < 2 ** 16) || (inBrackets !== undefined && isIP(inBrackets) !== 6)) {
    throw refuse(
      `${show(env.PREREG_RENDEZVOUS)}, and not a host and a port, such as node0:7070 or [2001:db8::1]:7070.`,
    );
  }
  const token = env.PREREG_TOKEN;
  if (!token) {
    throw refuse(
      'set, but PREREG_TOKEN is not, so anyone could join. Give every rank the same secret, as from `openssl rand -hex 16`.',
    );
  }
  const launchers = RANK_VARIABLES.filter(([rankName]) => env[rankName]);
  const sizeName = ['PREREG_SIZE', ...launchers.flatMap((names) => names.slice(1))].find((each) => env[each]);
  if (launchers.length === 0 || sizeName === undefined) {
    throw refuse(
      `set, but no launcher has said ${launchers.length === 0 ? 'which rank this is. Set PREREG_RANK' : 'how many ranks there are. Set PREREG_SIZE'}.`,
    );
  }
  const size = numberIn(env, sizeName, 1, MAX_RENDEZVOUS_RANKS);
  return {
    host: inBrackets ?? name,
    port: Number(port),
    token,
    failureTimeoutMs: failureTimeoutOf(env) ?? DEFAULT_FAILURE_TIMEOUT_MS,
    size,
    rank: numberIn(env, launchers[0][0], 0, size - 1),
  };
}

/** Throws where going on would turn one job into several worlds of one. */
export function recogniseStart(env: NodeJS.ProcessEnv, isInheritedSocket: (fd: number) => boolean): Start {
  if (env.PREREG_RENDEZVOUS) {
    const rendezvous = rendezvousIn(env);
    return rendezvous.size === 1 ? { protocol: 'none' } : { protocol: 'rendezvous', ...rendezvous };
  }
  if (env.PMI_FD) {
    const fd = numberIn(env, 'PMI_FD', 0);
    const size = numberIn(env, 'PMI_SIZE', 1);
    if (isInheritedSocket(fd)) return { protocol: 'pmi', fd, size, rank: numberIn(env, 'PMI_RANK', 0, size - 1) };
    if (size > 1 && !env.PMIX_NAMESPACE) {
      throw new RdmaError(
        'ERR_LAUNCHER',
        `PMI_FD is ${fd}, but this process did not inherit that socket. Have the launcher start node itself, not ` +
          'npm, npx or another program that closes descriptors. A child of a rank is a world of one if the rank ' +
          'has called init before starting it.',
      );
    }
  }
  if (env.PMIX_NAMESPACE) return { protocol: 'pmix' };
  if (env[JOINED]) return { protocol: 'none' };
  for (const [sign, count, launcher, remedy] of WITHOUT_PMI) {
    if (!env[sign] || (count !== undefined && !(Number(env[count]) > 1))) continue;
    const as = count === undefined ? '' : ` as one of ${Number(env[count])} tasks`;
    const message = `${launcher} started this process${as}, but gave it no PMI socket or PMIx to find the others.`;
    throw new RdmaError('ERR_LAUNCHER', `${message} ${remedy} Or ${MEET}`);
  }
  return { protocol: 'none' };
}

function worldOfOne(): Launcher {
  let ownCard = '';
  return {
    rank: 0,
    size: 1,
    place: async () => ({ localRank: 0, localSize: 1 }),
    publish: async (card) => {
      ownCard = card;
    },
    fetchCard: (_rank, done) => done(ownCard),
    hostOf: () => 0,
    barrier: async () => {},
    abort: () => {},
    close: async () => {},
  };
}

/** In a child of a rank, the same number may be free, or Node's own, or the channel of `fork`. */
export function isInheritedSocket(fd: number): boolean {
  try {
    return fstatSync(fd).isSocket() && (process.channel as { fd?: number } | undefined)?.fd !== fd;
  } catch {
    return false;
  }
}

function joinedBefore(): RdmaError {
  return new RdmaError(
    'ERR_LAUNCHER',
    'This process has called init before, in this thread or another, and a launcher lets each rank join only once. ' +
      'Keep the first world, and use its dup() for a communicator of your own. Other threads can pass their data ' +
      'to the one that has it, as in a SharedArrayBuffer.',
  );
}

/** Connects to whatever started this process. A launcher takes each rank only once. */
export async function findLauncher(): Promise<Launcher> {
  const { env } = process;
  if (core().joinLauncher(false)) throw joinedBefore();
  const start = recogniseStart(env, isInheritedSocket);
  if (start.protocol === 'none') return worldOfOne();
  if (core().joinLauncher(true)) throw joinedBefore();

  env[JOINED] = String(process.pid);
  writeOutputAtOnce();
  try {
    if (start.protocol === 'rendezvous') return new RendezvousLauncher(start);
    if (start.protocol === 'pmix') return await PmixLauncher.connect();
    return await PmiLauncher.connect(start.fd, start.rank, start.size);
  } finally {
    // Children must not take this rank's place.
    delete env.PMI_FD;
    delete env.PMIX_NAMESPACE;
    delete env.PREREG_RENDEZVOUS;
  }
}
