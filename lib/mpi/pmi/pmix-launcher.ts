// PMIx, as Open MPI's mpirun serves it.
import { hostname } from 'node:os';
import { join } from 'node:path';
import { MAX_TIMEOUT_MS } from '../../base/deadline.js';
import { closedError, RdmaError } from '../../base/errors.js';
import { LATE, within } from '../../base/within.js';
import { addon, type Pmix } from './addon.js';
import { Farewell } from './farewell.js';
import { type HostOf, hostsByName } from './hosts.js';
import type { Launcher } from './launcher.js';
import { callRoll, GREETING_MS, MAX_ROLL_CALL } from './roll-call.js';

const LIBRARY = 'libpmix.so.2';
const WHOLE_JOB = 2 ** 32 - 2;
const CARD = 'prereg.card';
const HOST = 'prereg.host';

/** The launcher's own library comes first, where it says which that is. */
function libraryPaths({ PREREG_PMIX_LIBRARY, OMPI_LIBDIR_LOC }: NodeJS.ProcessEnv): string[] {
  if (PREREG_PMIX_LIBRARY) return [PREREG_PMIX_LIBRARY];
  return OMPI_LIBDIR_LOC ? [join(OMPI_LIBDIR_LOC, LIBRARY), LIBRARY] : [LIBRARY];
}

async function greet(pmix: Pmix): Promise<number[]> {
  const [rank] = await pmix.init(libraryPaths(process.env));
  const [size] = await pmix.get('pmix.job.size', WHOLE_JOB, 1);
  return [Number(rank), Number(size)];
}

export class PmixLauncher implements Launcher {
  readonly rank: number;
  readonly size: number;
  readonly #pmix: Pmix;
  readonly #job = process.env.PMIX_NAMESPACE;
  readonly #farewell: Farewell;
  /** A timer for each call that keeps Node alive. */
  readonly #holds = new Set<NodeJS.Timeout>();
  /** Cards are fetched one at a time, since each call takes a thread. */
  #turn: Promise<unknown> = Promise.resolve();
  #signedIn = false;
  #inBarrier = false;
  #hostOf: HostOf | undefined;
  #failure: RdmaError | undefined;
  #closing: Promise<void> | undefined;

  private constructor(pmix: Pmix, rank: number, size: number) {
    this.rank = rank;
    this.size = size;
    this.#pmix = pmix;
    this.#farewell = new Farewell(rank, {
      abort: (status, message, atExit) => pmix.abort(status, message, atExit),
      leave: () => {
        if (this.#hostOf !== undefined) pmix.leaveAtExit();
      },
    });
  }

  static async connect(): Promise<PmixLauncher> {
    const { pmix } = addon();
    const place = await within(GREETING_MS, greet(pmix)).catch((cause: Error) => {
      throw new RdmaError(
        'ERR_LAUNCHER',
        `The launcher speaks PMIx, and this rank could not join (${cause.message}). Install libpmix2, or set ` +
          `PREREG_PMIX_LIBRARY to the path of the launcher's own ${LIBRARY}.`,
      );
    });
    if (place === LATE) throw new RdmaError('ERR_LAUNCHER', `No PMIx server answered within ${GREETING_MS} ms.`);
    return new PmixLauncher(pmix, place[0], place[1]);
  }

  async isOneHost(): Promise<boolean> {
    const [here] = await this.#call(() => this.#pmix.get('pmix.local.size', WHOLE_JOB, 1)).catch(() => []);
    return Number(here) === this.size;
  }

  async publish(card: string, timeoutMs: number, signal?: AbortSignal): Promise<void> {
    if ((await within(timeoutMs, this.#meet(card), signal)) === LATE) {
      const hasSignedIn = async (rank: number): Promise<boolean> =>
        (await this.#pmix.lookup(this.#nameOf(rank))).length > 0;
      this.#failure = await callRoll(this.size, timeoutMs, this.#signedIn ? hasSignedIn : undefined, signal);
      for (const hold of this.#holds) clearInterval(hold);
      throw this.#failure;
    }
    const ofAll = (key: string): Promise<string[]> => this.#call(() => this.#pmix.get(key, 0, this.size));
    this.#hostOf = hostsByName(await ofAll('pmix.nodeid').catch(() => ofAll(HOST)));
  }

  async cardOf(rank: number): Promise<string> {
    const found = this.#turn.then(() => this.#call(() => this.#pmix.get(CARD, rank, 1)));
    this.#turn = found.catch(() => {});
    return (await found)[0].slice(1);
  }

  hostOf(rank: number): number {
    return (this.#hostOf as HostOf)(rank);
  }

  async barrier(): Promise<void> {
    this.#inBarrier = true;
    try {
      await this.#call(() => this.#pmix.fence(false));
    } finally {
      this.#inBarrier = false;
    }
  }

  abort(status: number, message: string): void {
    this.#farewell.abort(status, message);
  }

  close(): Promise<void> {
    this.#closing ??= this.#close();
    return this.#closing;
  }

  async #close(): Promise<void> {
    const failed = this.#failure !== undefined;
    this.#failure ??= closedError('world');
    // Finalizing frees what a call in flight still uses.
    if (failed || this.#inBarrier) return;
    this.#farewell.cancel();
    this.#pmix.leaveAtExit();
    // There is nothing to tell a launcher that has gone.
    await within(
      GREETING_MS,
      this.#turn.then(() => this.#pmix.finalize()),
    ).catch(() => {});
  }

  async #meet(card: string): Promise<void> {
    if (this.size <= MAX_ROLL_CALL) {
      this.#signedIn = await this.#call(() => this.#pmix.publish(this.#nameOf(this.rank))).then(
        () => true,
        () => false,
      );
    }
    // The first character keeps an empty card from being taken for none.
    await this.#call(() => this.#pmix.put(CARD, `:${card}`));
    await this.#call(() => this.#pmix.put(HOST, hostname()));
    await this.#call(() => this.#pmix.fence(true));
  }

  #nameOf(rank: number): string {
    return `prereg.${this.#job}.${rank}`;
  }

  async #call<T>(start: () => Promise<T>): Promise<T> {
    if (this.#failure !== undefined) throw this.#failure;
    const hold = setInterval(() => {}, MAX_TIMEOUT_MS);
    this.#holds.add(hold);
    try {
      return await start();
    } catch (thrown) {
      const message = `${(thrown as Error).message}. The job is probably ending: see the launcher's output.`;
      throw new RdmaError('ERR_LAUNCHER', message);
    } finally {
      clearInterval(hold);
      this.#holds.delete(hold);
    }
  }
}
