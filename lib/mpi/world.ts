import { setTimeout as sleep } from 'node:timers/promises';
import { integer, knownOptions } from '../base/arguments.js';
import { abortedError, Deadline, WAIT_OPTIONS, type WaitOptions } from '../base/deadline.js';
import { closedError, type RdmaError } from '../base/errors.js';
import { within } from '../base/within.js';
import { Communicator } from './communicator.js';
import { Departures } from './departures.js';
import { Group } from './group.js';
import type { Job } from './job.js';
import { Liveness } from './liveness.js';
import { part } from './parting.js';
import { describePending } from './pending.js';
import type { Launcher } from './pmi/launcher.js';
import type { Transport } from './transports.js';

/** All ranks are known to be on their way to the launcher's barrier, so only a death can make it take this long. */
const LAST_BARRIER_MS = 8000;
/** Where that barrier cannot be used, the time that our last messages get to leave. */
const LINGER_MS = 200;

/** All the ranks of the job. */
export class World extends Communicator {
  /** How this rank reaches the others. */
  readonly transport: Transport;
  readonly #launcher: Launcher;
  readonly #liveness: Liveness;
  readonly #departures: Departures;
  readonly #release: () => void;
  readonly #givenUp = new AbortController();
  #closing: Promise<void> | undefined;
  #failedAtClose: number[] | undefined;

  /** @internal */
  constructor(job: Job, launcher: Launcher, transport: Transport, release: () => void) {
    super(job, new Group(launcher.rank, launcher.size));
    this.transport = transport;
    this.#launcher = launcher;
    this.#liveness = new Liveness(job.engine);
    this.#departures = new Departures(job.engine);
    this.#release = release;
    process.on('beforeExit', this.#onIdle);
  }

  /** The ranks that are known to have died, or to be out of reach. The others can go on with each other. */
  get failedRanks(): number[] {
    const failures = [...this.job.engine.failures].filter(([, { code }]) => code !== 'ERR_CLOSED');
    return this.#failedAtClose ?? failures.map(([rank]) => rank).sort((a, b) => a - b);
  }

  /** Ends the whole job at once, with this exit status. */
  abort(code: number = 1): never {
    this.#launcher.abort(integer('code', code, 1, 255), `rank ${this.rank} called abort(${code})`);
    return process.exit(code);
  }

  /**
   * Rejects the receives that are pending, and waits until every rank that lives has called it. A program that simply
   * ends closes its world too. If the wait is given up, the world is closed all the same.
   */
  override async close(options?: WaitOptions): Promise<void> {
    const { engine } = this.job;
    const { timeoutMs, signal } = knownOptions('close', options, WAIT_OPTIONS);
    const abortedAlready = signal instanceof AbortSignal && signal.aborted;
    const deadline = Deadline.of('close', { timeoutMs, signal: abortedAlready ? undefined : signal });
    let failure: RdmaError | undefined;
    const giveUp = (error: RdmaError): void => {
      failure ??= error;
      engine.fail(error);
      this.#givenUp.abort();
    };
    this.#closing ??= this.#close();
    const stop = deadline?.watch(() => describePending(engine), giveUp);
    if (abortedAlready) giveUp(abortedError('close', signal, describePending(engine)));
    await this.#closing.finally(stop);
    if (failure !== undefined) throw failure;
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.close();
  }

  async #close(): Promise<void> {
    const { engine } = this.job;
    const closed = closedError('world');
    process.off('beforeExit', this.#onIdle);
    this.job.windows?.close(closed);
    engine.stopReceiving(closed);
    this.#departures.announce();
    // Until all are closing, a peer may still fetch what we sent.
    const everyone = await part(engine);
    this.#liveness.stop();
    this.#failedAtClose = this.failedRanks;
    if (everyone) await within(LAST_BARRIER_MS, this.#launcher.barrier(), this.#givenUp.signal).catch(() => {});
    else await sleep(LINGER_MS);
    engine.fail(closed);
    this.#release();
    await this.#launcher.close();
  }

  /** A rank that has set a failing exit code must not wait for peers that may be waiting for it. */
  readonly #onIdle = (): void => {
    if (!process.exitCode) void this.close();
  };
}
