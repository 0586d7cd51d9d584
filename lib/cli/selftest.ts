// `prereg selftest`. The checks run in child processes, so that not even a verb that never returns can hang it.
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { constants, hostname } from 'node:os';
import { createInterface } from 'node:readline';
import { PassThrough } from 'node:stream';
import { setTimeout as sleep } from 'node:timers/promises';
import { fileURLToPath } from 'node:url';
import type { Command } from 'commander';
import { invalid, oneOf } from '../base/arguments.js';
import { parseDuration } from '../base/duration.js';
import { LATE, within } from '../base/within.js';
import { parseCount } from '../bench/settings.js';
import { isInheritedSocket, recogniseStart } from '../mpi/pmi/find-launcher.js';
import { MAX_LOCAL_RANKS } from '../mpi/pmi/launcher.js';
import { TRANSPORT_CHOICES, type TransportChoice } from '../mpi/transport/transport.js';
import { faultOf } from '../selftest/check.js';
import { type RankSettings, rankInEnvironment } from '../selftest/rank.js';
import { Collector, formatCheck, formatResult, type SelftestResult } from '../selftest/result.js';
import { examples, transportOption } from './help.js';
import { runLocalJob } from './local-job.js';
import { stopCleanlyOnSignals, throwIfInterrupted } from './signals.js';

const RANK_PROGRAM = fileURLToPath(new URL('selftest-rank.js', import.meta.url));
const DEFAULT_RANKS = 2;
export const DEFAULT_TIMEOUT_MS = 15_000;
const MAX_TIMEOUT_MS = 3_600_000;
/** Besides twice the timeout, a rank may be silent while Node starts, or while it looks for missing ranks. */
const SLACK_MS = 15_000;
/** A process that is stuck in a driver may outlast even SIGKILL. */
const EXIT_MS = 5000;

interface Flags {
  json?: boolean;
  ranks?: string;
  timeout: string;
  transport?: string;
}

/** Starts processes whose output goes to the stream, and gives their status once they have ended. The signal ends them. */
type Start = (output: PassThrough, stop: AbortSignal) => Promise<number>;

let hasStuckChild = false;

/** For the end of a command. A child that not even SIGKILL has ended would keep this process alive. */
export function leaveStuckChildren(): void {
  if (hasStuckChild) process.stdout.write('', () => process.exit());
}

/** Resolves once each of the ranks has ended, hung or died. */
async function watch(ranks: readonly number[], timeoutMs: number, start: Start): Promise<Collector> {
  const collector = new Collector();
  const output = new PassThrough();
  const stop = new AbortController();
  const lines = createInterface(output)[Symbol.asyncIterator]();
  const gone = start(output, stop.signal).finally(() => output.end());
  // It is awaited below.
  gone.catch(() => {});
  const silenceMs = 2 * timeoutMs + SLACK_MS;
  const fail = (failed: readonly number[], message: string): void => {
    for (const rank of failed) collector.fail(rank, hostname(), faultOf('ERR_SYSTEM', message));
    stop.abort();
  };
  for (let left = ranks; left.length > 0; left = ranks.filter((rank) => !collector.ended.has(rank))) {
    const next = await within(silenceMs, lines.next());
    if (next === LATE) fail(left, `It did not return for ${silenceMs / 1000} s, and its process was ended.`);
    else if (next.done) fail(left, 'Its process has died. Its output may say why.');
    else if (/^\{"selftest":.*\}$/.test(next.value)) collector.add(JSON.parse(next.value).selftest);
    else console.error(next.value);
  }
  const status = await within(silenceMs, gone, stop.signal);
  if (status !== 0 && !stop.signal.aborted) {
    fail(
      ranks.slice(0, 1),
      `A process on this host ${status === LATE ? 'did not exit' : `ended with status ${status}`}.`,
    );
  }
  hasStuckChild ||= (await within(EXIT_MS, gone)) === LATE;
  throwIfInterrupted();
  return collector;
}

/** Runs it as ranks on this host. */
export async function selftestHere(size: number, settings: Omit<RankSettings, 'gathers'>): Promise<SelftestResult> {
  stopCleanlyOnSignals();
  const command = [process.execPath, RANK_PROGRAM, JSON.stringify({ ...settings, gathers: false })];
  const ranks = Array.from({ length: size }, (_, rank) => rank);
  const start: Start = (stdout, signal) => runLocalJob({ size, command, stdout, signal, keepGoing: true });
  return (await watch(ranks, settings.timeoutMs, start)).result();
}

/** The child takes this process's place in the job. Only rank 0 has a result. */
async function selftestAsRank(
  settings: Omit<RankSettings, 'gathers'>,
  fd: number | undefined,
): Promise<SelftestResult | undefined> {
  const rank = rankInEnvironment(process.env);
  const collector = await watch([rank], settings.timeoutMs, async (output, stop) => {
    const child = spawn(process.execPath, [RANK_PROGRAM, JSON.stringify({ ...settings, gathers: true })], {
      env: { ...process.env, PMI_FD: fd === undefined ? undefined : '3' },
      stdio: ['ignore', 'pipe', 'inherit', fd ?? 'ignore'],
    });
    child.stdout?.pipe(output, { end: false });
    stop.addEventListener('abort', () => child.kill('SIGKILL'));
    const [code, signal] = (await once(child, 'close')) as [number | null, NodeJS.Signals];
    return code ?? 128 + constants.signals[signal];
  });
  const result = collector.result();
  if (rank === 0) return result;
  if (collector.ended.get(rank) || result.ok) return undefined;
  for (const check of result.checks) if (check.status === 'fail') console.error(formatCheck(check));
  process.exitCode = 1;
  // Most launchers end the job at the first failure, and rank 0 may still be waiting for results.
  await sleep(2 * settings.timeoutMs);
  return undefined;
}

export function chosenTransport(flag: string | undefined): TransportChoice | undefined {
  const named = flag ?? (process.env.PREREG_TRANSPORT || undefined);
  return named === undefined ? undefined : oneOf('PREREG_TRANSPORT', named, TRANSPORT_CHOICES);
}

async function selftest(flags: Flags): Promise<void> {
  const timeoutMs = parseDuration('--timeout', flags.timeout, 1000);
  if (timeoutMs > MAX_TIMEOUT_MS) throw invalid('--timeout', 'at most 1h', flags.timeout);
  const size = flags.ranks === undefined ? DEFAULT_RANKS : parseCount('--ranks', flags.ranks, 2, MAX_LOCAL_RANKS);
  const start = recogniseStart(process.env, isInheritedSocket);
  const fd = start.protocol === 'pmi' ? start.fd : undefined;
  if ('size' in start && start.size > 1 && flags.ranks !== undefined) {
    throw invalid('--ranks', 'none, since a launcher has started the ranks,', flags.ranks);
  }
  const settings = { timeoutMs, transport: chosenTransport(flags.transport) };
  let result = start.protocol === 'none' ? await selftestHere(size, settings) : await selftestAsRank(settings, fd);
  // A job of one task, as in an interactive shell of Slurm's, has moved no message.
  if (result?.ranks === 1) result = await selftestHere(size, settings);
  if (result !== undefined) {
    console.log(flags.json ? JSON.stringify(result, null, 2) : formatResult(result));
    process.exitCode = result.ok ? 0 : 1;
  }
  leaveStuckChildren();
}

export function addSelftestCommand(program: Command): void {
  program
    .command('selftest')
    .description('move checked data through each feature and across every host')
    .option('--json', 'print the result as one object')
    .option('--ranks <n>', `the ranks to start if no launcher has started any (default: ${DEFAULT_RANKS})`)
    .option('--timeout <time>', 'how long to wait for each transfer', `${DEFAULT_TIMEOUT_MS / 1000}s`)
    .addOption(transportOption('verbs'))
    .addHelpText(
      'after',
      examples({
        'prereg selftest': 'this host; the status is 1 if a check fails',
        'srun -N 16 --mpi=pmi2 prereg selftest': 'these hosts, and the network between them',
      }),
    )
    .action(selftest);
}
