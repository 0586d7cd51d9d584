import { integer, knownOptions } from '../base/arguments.js';
import { abortedError, Deadline, WAIT_OPTIONS, type WaitOptions } from '../base/deadline.js';
import { closedError, type RdmaError, withCallerStack } from '../base/errors.js';
import { delay, Timer } from '../base/event-loop.js';
import { failureTimeoutOf } from '../base/failure-timeout.js';
import { yielding } from '../base/progress.js';
import { within } from '../base/within.js';
import { fetchProfile, type Profile } from './business-card.js';
import type { Thresholds } from './collectives/algorithms/thresholds.js';
import { CollectiveContext } from './collectives/context.js';
import { Communicator } from './communicator.js';
import type { PendingCall } from './core/calls.js';
import { type OperationStats, statsOf } from './core/meters.js';
import type { Runtime } from './core/runtime.js';
import { Sequence } from './core/sequence.js';
import { DeadlockDetector } from './failure/deadlock.js';
import { FailureDetector } from './failure/detector.js';
import { ClosingPeers, FinalizeBarrier } from './failure/finalize.js';
import { reportProgress } from './failure/stall-reporter.js';
import { StuckWorkers } from './failure/stuck-workers.js';
import { placeOf } from './pmi/hosts.js';
import type { Launcher } from './pmi/launcher.js';
import { REPORTS_PROGRESS } from './pmi/run-settings.js';
import { Windows } from './windows/create.js';

/** `'shm+verbs'` is shared memory within the host, and verbs to other hosts. TCP joins them where some hosts have no RDMA. */
export type Transport = 'verbs' | 'shm' | 'tcp' | 'shm+verbs' | 'shm+tcp' | 'verbs+tcp' | 'shm+verbs+tcp';

/** All ranks are known to be on their way to the launcher's barrier, so only a death can make it take this long. */
const LAST_BARRIER_MS = 8000;
/** Where that barrier cannot be used, the time that our last messages get to leave. */
const LINGER_MS = 200;
const EXIT_CODE_POLL_MS = 100;

/** All the ranks of the job. */
export class World extends Communicator {
  /** How this rank reaches the others. */
  readonly transport: Transport;
  /** This rank's number among those on its host, as for choosing a GPU. */
  readonly localRank: number;
  /** How many ranks are on this rank's host. */
  readonly localSize: number;
  readonly #launcher: Launcher;
  readonly #detector: FailureDetector;
  readonly #closingPeers: ClosingPeers;
  readonly #finalizeBarrier: FinalizeBarrier;
  readonly #stuckWorkers: StuckWorkers;
  readonly #release: () => void;
  readonly #cancelled = new AbortController();
  #closing: Promise<void> | undefined;
  /** Set while `close` waits for the other ranks. It lets the callers go on without them. */
  #stopWaiting: (() => void) | undefined;
  /** The ranks that have waited for a message from us, and have been told that we are closing. */
  readonly #awaitedBy = new Set<number>();
  #failedAtClose: number[] | undefined;

  /** @internal `release` closes what `init` has opened, once the engine has ended. */
  constructor(runtime: Runtime, launcher: Launcher, transport: Transport, thresholds: Thresholds, release: () => void) {
    super(CollectiveContext.ofWorld(runtime, thresholds), new Windows(runtime));
    this.transport = transport;
    ({ localRank: this.localRank, localSize: this.localSize } = placeOf(runtime.machineOf, this.rank, this.size));
    this.#launcher = launcher;
    this.#stuckWorkers = new StuckWorkers(runtime, launcher);
    this.#detector = new FailureDetector(runtime.engine, failureTimeoutOf(process.env));
    this.#closingPeers = new ClosingPeers(runtime.engine, (peer) => this.#onAwaitedBy(peer));
    this.#finalizeBarrier = new FinalizeBarrier(runtime.engine);
    this.#release = release;
    const onHang = (): void => this.#stopWaiting?.();
    new DeadlockDetector(runtime, onHang);
    // It may have died of our silence, and the job is then about to be ended.
    runtime.engine.onPeerEnd.add(({ rank, state }) => {
      if (state === 'failed' && this.#awaitedBy.has(rank)) onHang();
    });
    if (process.env[REPORTS_PROGRESS]) runtime.engine.onEnd.add(reportProgress(runtime, launcher, onHang));
    if (!launcher.sharesThread) process.on('beforeExit', this.#onIdle);
  }

  /** The ranks that are known to have died, or to be out of reach. The others can go on with each other. */
  get failedRanks(): number[] {
    const failed = this.runtime.engine.ended.filter(({ state }) => state === 'failed');
    return this.#failedAtClose ?? failed.map(({ rank }) => rank).sort((a, b) => a - b);
  }

  /** This rank's calls so far, by operation, such as `send` or `allreduce`. It suits `console.table`. */
  stats(): Record<string, OperationStats> {
    return statsOf(this.runtime.meters);
  }

  /** This rank's calls that have not ended, the oldest first. */
  pending(): PendingCall[] {
    return this.runtime.calls.pending();
  }

  /** @internal */
  get hostCount(): number {
    return new Set(Array.from({ length: this.size }, (_, rank) => this.runtime.machineOf(rank))).size;
  }

  /** @internal */
  protected override summary(): object {
    return { ...super.summary(), transport: this.transport };
  }

  /** @internal Where a rank is, by the launcher, and so even if the network does not reach it. */
  profileOf(rank: number): Promise<Profile> {
    return fetchProfile(this.#launcher, rank);
  }

  /** Ends the whole job at once, with this exit status. */
  abort(code: number = 1): never {
    this.#launcher.abort(integer('code', code, 1, 255), `rank ${this.rank} called abort(${code})`);
    return process.exit(code);
  }

  /**
   * Rejects the receives that are pending, and waits until every rank that lives has called it. A program that simply
   * ends closes its world too. If the wait is given up, the world is closed all the same. In a job that has deadlocked it
   * resolves without the others, so that an error which is on its way through a `finally` is shown.
   */
  override close(options?: WaitOptions): Promise<void> {
    return yielding(() => this.#close(options));
  }

  async #close(options: WaitOptions | undefined): Promise<void> {
    const { engine, calls } = this.runtime;
    const { timeoutMs, signal } = knownOptions('close', options, WAIT_OPTIONS);
    const abortedAlready = signal instanceof AbortSignal && signal.aborted;
    const deadline = Deadline.of('close', { timeoutMs, signal: abortedAlready ? undefined : signal });
    let failure: RdmaError | undefined;
    const cancel = (error: RdmaError): void => {
      failure ??= error;
      engine.fail(error);
      this.#cancelled.abort();
    };
    this.#closing ??= new Promise((resolve, reject) => {
      this.#stopWaiting = () => {
        this.#stopWaiting = undefined;
        this.#exitOnceFailing();
        resolve();
      };
      this.#finalize().then(resolve, reject);
    });
    const stop = deadline && calls.watch(deadline, cancel);
    if (abortedAlready) cancel(abortedError('close', signal, calls.describePending()));
    await this.#closing.finally(stop);
    if (failure !== undefined) throw withCallerStack(failure);
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.close();
  }

  /** failure/finalize.ts explains the protocol. */
  async #finalize(): Promise<void> {
    const { engine, calls, meters } = this.runtime;
    const closed = closedError('world');
    process.off('beforeExit', this.#onIdle);
    this.windows.closeAll(closed);
    engine.stopReceiving(closed);
    this.runtime.resilient.closeAll(closed);
    this.#closingPeers.announce();
    if (!this.#stuckWorkers.isEmpty) await this.#stuckWorkers.end();
    const barrier = Sequence.start(this.runtime, 'to close the world', this.#finalizeBarrier.run());
    meters.close.count(0);
    const everyone = await calls.promise<boolean>(barrier, undefined, meters.close);
    this.#stopWaiting = undefined;
    this.#detector.stop();
    this.#failedAtClose = this.failedRanks;
    if (everyone) await within(LAST_BARRIER_MS, this.#launcher.barrier(), this.#cancelled.signal).catch(() => {});
    else await delay(LINGER_MS);
    engine.close(closed);
    this.#release();
    await this.#launcher.close();
  }

  #onAwaitedBy(peer: number): void {
    if (this.#awaitedBy.size === 0) this.#launcher.reportAwaitedClose?.();
    this.#awaitedBy.add(peer);
  }

  /** The world goes on closing, and keeps Node alive, unless the program catches its error and sets a failing exit code. */
  #exitOnceFailing(): void {
    const { engine } = this.runtime;
    const timer = new Timer(() => {
      engine.holdsNode = !process.exitCode;
      if (!engine.holdsNode) engine.wake();
      else if (engine.error === undefined) timer.start(EXIT_CODE_POLL_MS);
    }, 'background').start(EXIT_CODE_POLL_MS);
  }

  /** A rank that has set a failing exit code must not wait for peers that may be waiting for it. */
  readonly #onIdle = (): void => {
    if (!process.exitCode) void this.close();
  };
}
