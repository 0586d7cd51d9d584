import { closedError } from '../base/errors.js';
import { Communicator } from './communicator.js';
import { Group } from './group.js';
import type { Job } from './job.js';
import type { Launcher } from './launch/launcher.js';
import type { Transport } from './transports.js';

/** All the ranks of the job. */
export class World extends Communicator {
  /** How this rank reaches the others. */
  readonly transport: Transport;
  readonly #launcher: Launcher;
  readonly #release: () => void;
  #closing: Promise<void> | undefined;

  /** @internal */
  constructor(job: Job, launcher: Launcher, transport: Transport, release: () => void) {
    super(job, new Group(launcher.rank, launcher.size));
    this.transport = transport;
    this.#launcher = launcher;
    this.#release = release;
    process.on('beforeExit', this.#onIdle).on('exit', this.#onExit);
  }

  /** The ranks that are known to have failed. */
  get failedRanks(): number[] {
    const failures = [...this.job.engine.failures].filter(([, { code }]) => code !== 'ERR_CLOSED');
    return failures.map(([rank]) => rank).sort((a, b) => a - b);
  }

  /**
   * Rejects the receives that are pending, and waits until every rank has called it. A program that simply ends
   * closes its world too.
   */
  override close(): Promise<void> {
    this.#closing ??= this.#close();
    return this.#closing;
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.close();
  }

  async #close(): Promise<void> {
    const { engine } = this.job;
    const closed = closedError('world');
    process.off('beforeExit', this.#onIdle);
    engine.stopReceiving(closed);
    try {
      // Until then a peer may still fetch what we sent.
      await this.#launcher.barrier();
    } finally {
      engine.fail(closed);
      this.#release();
      process.off('exit', this.#onExit);
      await this.#launcher.close();
    }
  }

  /** A rank that has set a failing exit code must not wait for peers that may be waiting for it. */
  readonly #onIdle = (): void => {
    if (!process.exitCode) void this.close();
  };

  /** Some launchers would leave the other ranks waiting. */
  readonly #onExit = (status: number): void => {
    if (status !== 0) this.#launcher.abort(status, `rank ${this.rank} ended with status ${status}`);
  };
}
