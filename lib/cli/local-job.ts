// The launcher of `prereg run`: it starts ranks on this host, and supervises them until all have ended.
import { type ChildProcess, spawn } from 'node:child_process';
import { once } from 'node:events';
import type { Socket } from 'node:net';
import { constants } from 'node:os';
import type { Writable } from 'node:stream';
import { fileURLToPath } from 'node:url';
import { integer } from '../base/arguments.js';
import { toRdmaError } from '../base/errors.js';
import { LATE, within } from '../base/within.js';
import { JOINED } from '../mpi/pmi/find-launcher.js';
import { MAX_LOCAL_RANKS } from '../mpi/pmi/launcher.js';
import { IS_DEBUGGED, OWN_NODE_OPTIONS, REPORTS_PROGRESS } from '../mpi/pmi/run-settings.js';
import { LineMerger } from './line-merger.js';
import { PmiServer } from './pmi-server.js';
import { StallWatch } from './stall-watch.js';

interface LocalJobOptions {
  readonly size: number;
  /** The program of each rank, and its arguments. */
  readonly command: readonly string[];
  /** What to put before that. */
  readonly prefixOf?: (rank: number) => readonly string[];
  /** Added to this process's environment. */
  readonly env?: NodeJS.ProcessEnv;
  /** Take the place of this process's streams. */
  readonly stdout?: Writable;
  readonly stderr?: Writable;
  /** Lets the other ranks go on when one fails, unless it aborts the job. Barriers then skip it. */
  readonly keepGoing?: boolean;
  readonly tagOutput?: boolean;
  /** It starts paused, for a debugger. */
  readonly inspectedRank?: number;
  /** Its status is the job's, if it ends by itself. */
  readonly statusRank?: number;
  readonly stallMs?: number;
  /** Ends the job. */
  readonly signal?: AbortSignal;
}

const PMI_FD = 3;
/** How long a process gets to end by itself. */
const GRACE_MS = 2000;
/** Long enough for a rank that is closing to stop waiting, and to show an error that its `finally` has held up. */
const CLOSER_GRACE_MS = 1500;
/** As timeout(1) has it. */
const STALLED = 124;
const PRELOAD_URL = new URL('rank-preload.js', import.meta.url);
/** With any `--import`, Node loads a CommonJS program as a module, and its `--require` hooks go unused. */
const PRELOAD = process.features.require_module
  ? `--require="${fileURLToPath(PRELOAD_URL).replace(/["\\]/g, '\\$&')}"`
  : `--import=${PRELOAD_URL}`;
const PASSED_ON = ['SIGINT', 'SIGTERM', 'SIGHUP', 'SIGQUIT', 'SIGUSR1', 'SIGUSR2', 'SIGCONT'] as const;

/** Reads lines of a rank and its group, or of a rank alone once it has ended. When its input ends, it kills the rest. */
const WATCHDOG = `
while read -r rank group; do eval "group$rank=$group"; done
rank=0
while [ $rank -lt "$1" ]; do
  eval "group=\\$group$rank"
  [ -z "$group" ] || kill -s KILL -- "-$group"
  rank=$((rank + 1))
done`;

function signalGroup(group: number, signal: NodeJS.Signals): void {
  try {
    process.kill(-group, signal);
  } catch {
    // The process group has no member left.
  }
}

/** The ranks' process groups. A shell outlives this process to end them, since SIGKILL cannot be handled. */
class RankGroups {
  readonly #groups = new Map<number, number>();
  readonly #watchdog: ChildProcess;

  private constructor(watchdog: ChildProcess) {
    this.#watchdog = watchdog;
    watchdog.stdin?.on('error', () => {});
  }

  static async create(size: number): Promise<RankGroups> {
    const watchdog = spawn('/bin/sh', ['-c', WATCHDOG, 'prereg-watchdog', String(size)], {
      env: {},
      stdio: ['pipe', 'ignore', 'ignore'],
      detached: true,
    });
    await once(watchdog, 'spawn');
    return new RankGroups(watchdog);
  }

  add(rank: number, group: number): void {
    this.#groups.set(rank, group);
    this.#watchdog.stdin?.write(`${rank} ${group}\n`);
  }

  signal(signal: NodeJS.Signals): void {
    for (const group of this.#groups.values()) signalGroup(group, signal);
  }

  kill(rank: number): void {
    const group = this.#groups.get(rank);
    if (group !== undefined) signalGroup(group, 'SIGKILL');
  }

  /** Kills what an ended rank left running, and forgets its number, which the system may now give to another. */
  remove(rank: number): void {
    signalGroup(this.#groups.get(rank) as number, 'SIGKILL');
    this.#groups.delete(rank);
    this.#watchdog.stdin?.write(`${rank}\n`);
  }

  close(): void {
    this.#watchdog.stdin?.end();
  }
}

interface Failure {
  readonly status: number;
  readonly what: string;
}

class LocalJob {
  readonly #options: LocalJobOptions;
  readonly #groups: RankGroups;
  readonly #server: PmiServer;
  readonly #output = new LineMerger();
  /** By rank, in the order in which they failed. */
  readonly #failures = new Map<number, Failure>();
  readonly #timers: NodeJS.Timeout[] = [];
  readonly #running = new Set<number>();
  /** They are killed at another rank's request, which is no failure. */
  readonly #stuck = new Set<number>();
  /**
   * The ranks that closed while another waited for them, the earliest first. Such a rank may be in a `finally`, with the
   * error that has caused all the others.
   */
  readonly #awaitedClosers = new Set<number>();
  readonly #stalls: StallWatch | undefined;
  /** That of `statusRank`. */
  #chosenStatus: number | undefined;
  #isAborted = false;
  #keepGoing: boolean;
  #ending = false;
  #interrupted = false;

  constructor(options: LocalJobOptions, groups: RankGroups) {
    this.#options = options;
    this.#groups = groups;
    this.#keepGoing = options.keepGoing === true;
    const { size, stallMs } = options;
    this.#stalls = stallMs === undefined ? undefined : new StallWatch(size, stallMs, (lines) => this.#onStall(lines));
    this.#server = new PmiServer(size, {
      onAbort: (rank, status) => {
        this.#abort();
        // The rank may be about to print why.
        this.#fail(rank, status, `aborted the job with status ${status}`, GRACE_MS);
      },
      onProgress: (rank, hasMoved, waits) => {
        this.#stalls?.onReport(rank, hasMoved, waits);
        return this.#stalls?.hasStalled === true;
      },
      onAwaitedClose: (rank) => this.#awaitedClosers.add(rank),
      onStuck: (rank) => {
        this.#stuck.add(rank);
        groups.kill(rank);
      },
      onFinalize: (rank) => this.#stalls?.onEnd(rank, 'closed'),
      onFault: (rank, error) =>
        this.#fail(rank, 1, `broke the PMI-1 protocol. ${error.message}`.slice(0, -1), GRACE_MS),
    });
  }

  async run(): Promise<number> {
    for (const signal of PASSED_ON) process.on(signal, this.#passOn);
    process.on('SIGTSTP', this.#suspend);
    this.#options.signal?.addEventListener('abort', () => this.#running.size > 0 && this.#end());
    const ranks: Promise<void>[] = [];
    try {
      for (let rank = 0; rank < this.#options.size && !this.#ending; rank++) {
        const child = this.#spawn(rank);
        // Node gives the reason in an event.
        if (child.pid === undefined) await once(child, 'spawn');
        ranks.push(this.#supervise(rank, child));
      }
    } catch (thrown) {
      this.#end();
      throw toRdmaError(thrown);
    } finally {
      await Promise.all(ranks);
      this.#stalls?.stop();
      for (const timer of this.#timers) clearTimeout(timer);
      for (const signal of PASSED_ON) process.off(signal, this.#passOn);
      process.off('SIGTSTP', this.#suspend);
    }
    const closer = this.#keepGoing ? undefined : [...this.#awaitedClosers].find((rank) => this.#failures.has(rank));
    const first = [...this.#failures].find(([rank]) => closer === undefined || rank === closer);
    const hasStalled = this.#stalls?.hasStalled === true;
    if (first !== undefined) await this.#say(`rank ${first[0]} ${first[1].what}.`);
    else if (hasStalled) await this.#say('the job was ended by --stall-timeout.');
    return (this.#isAborted ? undefined : this.#chosenStatus) ?? first?.[1].status ?? (hasStalled ? STALLED : 0);
  }

  #say(line: string): Promise<void> {
    return this.#output.say(this.#options.stderr ?? process.stderr, `prereg: ${line}`);
  }

  #spawn(rank: number): ChildProcess {
    const { size, prefixOf, env, inspectedRank, stallMs } = this.#options;
    const [program, ...args] = [...(prefixOf?.(rank) ?? []), ...this.#options.command];
    const nodeOptions = process.env.NODE_OPTIONS ?? '';
    const own = {
      PMI_FD: String(PMI_FD),
      PMI_RANK: String(rank),
      PMI_SIZE: String(size),
      NODE_OPTIONS: `${PRELOAD}${rank === inspectedRank ? ' --inspect-brk' : ''} ${nodeOptions}`.trim(),
      [OWN_NODE_OPTIONS]: nodeOptions,
      [IS_DEBUGGED]: inspectedRank === undefined ? undefined : '1',
      [REPORTS_PROGRESS]: stallMs === undefined ? undefined : '1',
    };
    return spawn(program, args, {
      env: {
        ...process.env,
        ...env,
        ...own,
        [JOINED]: undefined,
        PMIX_NAMESPACE: undefined,
        PREREG_RENDEZVOUS: undefined,
      },
      stdio: [rank === 0 ? 'inherit' : 'ignore', 'pipe', 'pipe', 'pipe'],
      // A group of its own: a signal then reaches it once, and reaches its children.
      detached: true,
    });
  }

  async #supervise(rank: number, child: ChildProcess): Promise<void> {
    const [, stdout, stderr, socket] = child.stdio as unknown as Socket[];
    this.#groups.add(rank, child.pid as number);
    this.#running.add(rank);
    this.#server.serve(rank, socket);
    const tag = this.#options.tagOutput ? `[${rank}] ` : '';
    const shown = Promise.all([
      this.#output.forward(stdout, this.#options.stdout ?? process.stdout, tag),
      this.#output.forward(stderr, this.#options.stderr ?? process.stderr, tag),
    ]);

    const exit = (await once(child, 'exit')) as [number, NodeJS.Signals | null];
    const [code, signal] = this.#stuck.has(rank) ? [0, null] : exit;
    const status = signal === null ? code : 128 + constants.signals[signal];
    if (rank === this.#options.statusRank && !this.#ending) this.#chosenStatus = status;
    this.#stalls?.onEnd(rank, 'ended');
    this.#running.delete(rank);
    if (signal !== null) this.#fail(rank, status, `was ended by ${signal}`, 0);
    else if (code !== 0) this.#fail(rank, code, `ended with status ${code}`, 0);
    else if (this.#failures.has(rank) && !this.#keepGoing) this.#end();
    if (!this.#ending) this.#server.skip(rank);

    // Its children may still hold the pipes, and one that has left the group may hold them for ever.
    await within(GRACE_MS, shown);
    this.#groups.remove(rank);
    let bytesRead = -1;
    while ((await within(GRACE_MS, shown)) === LATE) {
      const before = bytesRead;
      bytesRead = stdout.bytesRead + stderr.bytesRead;
      if (bytesRead === before && !this.#output.isWriting) for (const pipe of [stdout, stderr]) pipe.destroy();
    }
    socket.destroy();
  }

  /** From here the next failure decides the job's status, whoever failed before. */
  #abort(): void {
    if (this.#ending) return;
    if (this.#keepGoing) this.#failures.clear();
    this.#keepGoing = false;
    this.#isAborted = true;
  }

  #onStall(lines: readonly string[]): void {
    const heading = `no rank has made progress for ${(this.#options.stallMs as number) / 1000} s.`;
    for (const line of [heading, ...lines]) void this.#say(line);
    this.#abort();
    this.#timers.push(setTimeout(() => this.#end(), CLOSER_GRACE_MS));
  }

  #fail(rank: number, status: number, what: string, delayMs: number): void {
    if (!this.#ending && !this.#failures.has(rank)) this.#failures.set(rank, { status, what });
    if (this.#keepGoing) return;
    const [closer] = this.#awaitedClosers;
    const waitMs = this.#running.has(closer) ? Math.max(delayMs, CLOSER_GRACE_MS) : delayMs;
    if (waitMs === 0) this.#end();
    else this.#timers.push(setTimeout(() => this.#end(), waitMs));
  }

  #end(): void {
    if (this.#ending) return;
    this.#ending = true;
    this.#stalls?.stop();
    // After Ctrl-C the others are ending already, and may be saving their work.
    if (!this.#interrupted) this.#groups.signal('SIGTERM');
    this.#timers.push(setTimeout(() => this.#groups.signal('SIGKILL'), GRACE_MS));
  }

  readonly #passOn = (signal: NodeJS.Signals): void => {
    const again = signal === 'SIGINT' && this.#interrupted;
    this.#interrupted ||= signal === 'SIGINT' || signal === 'SIGTERM';
    this.#groups.signal(again ? 'SIGKILL' : signal);
  };

  /** A group without a terminal ignores SIGTSTP. */
  readonly #suspend = (): void => {
    this.#groups.signal('SIGSTOP');
    process.kill(process.pid, 'SIGSTOP');
  };
}

/**
 * Runs a job with this process's standard streams and signals. Resolves with 0, or with the status of the first rank
 * that failed, once it has named that rank on standard error.
 */
export async function runLocalJob(options: LocalJobOptions): Promise<number> {
  const groups = await RankGroups.create(integer('the number of ranks', options.size, 1, MAX_LOCAL_RANKS));
  try {
    return await new LocalJob(options, groups).run();
  } finally {
    groups.close();
  }
}
