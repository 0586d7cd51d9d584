// PMIx, as Open MPI's mpirun and `srun --mpi=pmix` serve it.
import { readSync } from 'node:fs';
import { hostname } from 'node:os';
import { core } from '../../base/core-addon.js';
import { closedError, native, RdmaError } from '../../base/errors.js';
import { Watcher } from '../../base/event-loop.js';
import { Fifo } from '../../base/fifo.js';
import { LATE, within } from '../../base/within.js';
import { type HostOf, hostsByName, type Place } from './hosts.js';
import {
  CONNECT_TIMEOUT_MS,
  ExitHook,
  type Launcher,
  MAX_CHECKED_RANKS,
  missingRanksError,
  type Round,
} from './launcher.js';
import { LIBRARY, libraryPaths } from './pmix-library.js';

/** native/core/pmix.h. Each promise has a thread of its own, and does not keep Node alive. */
interface Pmix {
  /** Loads the first of these libraries that it can, and resolves with the rank. */
  init(paths: readonly string[]): Promise<[string]>;
  put(key: string, text: string): Promise<[]>;
  /** With `exchange`, what each rank has put becomes visible to all. */
  fence(exchange: boolean): Promise<[]>;
  get(key: string, firstRank: number, ranks: number): Promise<string[]>;
  /** A non-blocking socket for the answers of `startGet`. It stays open for the life of the process. */
  answerFd(): number;
  /** A `get` that needs no event loop. Its answer is one packet: `+` and the value, or `-` and the failure. */
  startGet(key: string, rank: number): void;
  publish(name: string): Promise<[]>;
  /** Resolves with the name if it is published, or else with nothing. */
  lookup(name: string): Promise<string[]>;
  finalize(): Promise<[]>;
  abort(status: number, message: string, atExit: boolean): void;
  finalizeAtExit(): void;
}

const WHOLE_JOB = 2 ** 32 - 2;
const HOST = 'prereg.host';
/** It keeps an empty card from being taken for none. */
const CARD_PREFIX = ':';
const MAX_ANSWER = 2048;

interface Fetch {
  readonly rank: number;
  readonly round: Round;
  done(card: string | RdmaError): void;
}

function callError(cause: string): RdmaError {
  return new RdmaError('ERR_LAUNCHER', `${cause}. The job is probably ending: see the launcher's output.`);
}

async function joinJob(pmix: Pmix): Promise<number[]> {
  const [rank] = await pmix.init(libraryPaths(process.env));
  const [size] = await pmix.get('pmix.job.size', WHOLE_JOB, 1);
  return [Number(rank), Number(size)];
}

export class PmixLauncher implements Launcher {
  readonly rank: number;
  readonly size: number;
  readonly #pmix: Pmix;
  readonly #job = process.env.PMIX_NAMESPACE;
  readonly #exitHook: ExitHook;
  /** It also keeps Node alive while any call waits. */
  readonly #answers: Watcher;
  /** Only the first is in flight, since each get takes a thread. PMIx_Get may wait for the server even after a fence. */
  readonly #fetches = new Fifo<Fetch>();
  #onFetchesEnded: (() => void) | undefined;
  #callsWaiting = 0;
  #namePublished = false;
  #inBarrier = false;
  /** `publish` was cancelled, and its fence may never end. */
  #cancelled = false;
  #hostOf: HostOf | undefined;
  #failure: RdmaError | undefined;
  #closing: Promise<void> | undefined;

  private constructor(pmix: Pmix, rank: number, size: number) {
    this.rank = rank;
    this.size = size;
    this.#pmix = pmix;
    this.#answers = new Watcher(
      native(() => pmix.answerFd()),
      () => this.#onAnswer(),
    );
    this.#exitHook = new ExitHook(rank, {
      abort: (status, message, atExit) => pmix.abort(status, message, atExit),
      finalize: () => {
        if (this.#hostOf !== undefined && !this.#cancelled) pmix.finalizeAtExit();
      },
    });
  }

  static async connect(): Promise<PmixLauncher> {
    const { pmix } = core() as unknown as { pmix: Pmix };
    const rankAndSize = await within(CONNECT_TIMEOUT_MS, joinJob(pmix)).catch((cause: Error) => {
      throw new RdmaError(
        'ERR_LAUNCHER',
        `The launcher speaks PMIx, and this rank could not join (${cause.message}). Install PMIx (libpmix2 on ` +
          `Debian, pmix on RHEL), or set PREREG_PMIX_LIBRARY to the path of the launcher's own ${LIBRARY}.`,
      );
    });
    if (rankAndSize === LATE)
      throw new RdmaError('ERR_LAUNCHER', `No PMIx server answered within ${CONNECT_TIMEOUT_MS} ms.`);
    return new PmixLauncher(pmix, rankAndSize[0], rankAndSize[1]);
  }

  async place(): Promise<Place | undefined> {
    const get = async (key: string, rank: number): Promise<number> =>
      Number((await this.#call(() => this.#pmix.get(key, rank, 1)))[0]);
    try {
      return { localSize: await get('pmix.local.size', WHOLE_JOB), localRank: await get('pmix.lrank', this.rank) };
    } catch {
      return undefined;
    }
  }

  async publish(card: string, timeoutMs: number, signal?: AbortSignal, round: Round = 'card'): Promise<void> {
    if ((await within(timeoutMs, this.#putAndFence(card, round), signal)) === LATE) {
      const hasArrived = async (rank: number): Promise<boolean> =>
        (await this.#pmix.lookup(this.#nameOf(rank))).length > 0;
      this.#failure = await missingRanksError(this, timeoutMs, this.#namePublished ? hasArrived : undefined, signal);
      this.#cancelled = true;
      this.#updateKeepAlive();
      throw this.#failure;
    }
    const ofAll = (key: string): Promise<string[]> => this.#call(() => this.#pmix.get(key, 0, this.size));
    this.#hostOf ??= hostsByName(await ofAll('pmix.nodeid').catch(() => ofAll(HOST)));
  }

  fetchCard(rank: number, done: (card: string | RdmaError) => void, round: Round = 'card'): void {
    this.#fetches.push({ rank, round, done });
    if (this.#fetches.length === 1) this.#startFetch();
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

  endRank(): void {
    this.#exitHook.endsJob = true;
  }

  abort(status: number, message: string): void {
    this.#exitHook.abort(status, message);
  }

  close(): Promise<void> {
    this.#closing ??= this.#close();
    return this.#closing;
  }

  async #close(): Promise<void> {
    const failed = this.#failure !== undefined;
    this.#failure ??= closedError('world');
    // Finalizing frees what a call in flight still uses.
    if (failed || this.#inBarrier || this.#exitHook.endsJob) return;
    this.#exitHook.cancel();
    this.#pmix.finalizeAtExit();
    const fetchesEnded = new Promise<void>((resolve) => {
      if (this.#fetches.length === 0) resolve();
      else this.#onFetchesEnded = resolve;
    });
    // There is nothing to tell a launcher that has gone.
    await within(
      CONNECT_TIMEOUT_MS,
      fetchesEnded.then(() => {
        this.#answers.close();
        return this.#pmix.finalize();
      }),
    ).catch(() => {});
  }

  /** Starts the first fetch in the queue, or fails them all. */
  #startFetch(): void {
    let failure = this.#failure;
    try {
      const { round, rank } = this.#fetches.peek() as Fetch;
      if (failure === undefined) this.#pmix.startGet(`prereg.${round}`, rank);
    } catch (thrown) {
      failure = callError((thrown as Error).message);
    }
    if (failure !== undefined) for (const { done } of this.#fetches.drain()) done(failure);
    this.#updateKeepAlive();
  }

  #onAnswer(): void {
    const packet = Buffer.allocUnsafe(MAX_ANSWER);
    let answer: string;
    try {
      answer = packet.toString('utf8', 0, readSync(this.#answers.native.fd, packet));
    } catch {
      // Both ends of the socket are ours and stay open, so this is EAGAIN.
      return;
    }
    const { done } = this.#fetches.shift() as Fetch;
    if (this.#fetches.length > 0) this.#startFetch();
    else this.#updateKeepAlive();
    if (this.#fetches.length === 0) this.#onFetchesEnded?.();
    done(answer[0] === '+' ? answer.slice(1 + CARD_PREFIX.length) : callError(answer.slice(1)));
  }

  #updateKeepAlive(): void {
    this.#answers.keepAlive(!this.#cancelled && this.#callsWaiting + this.#fetches.length > 0);
  }

  async #putAndFence(card: string, round: Round): Promise<void> {
    if (round === 'card' && this.size <= MAX_CHECKED_RANKS) {
      this.#namePublished = await this.#call(() => this.#pmix.publish(this.#nameOf(this.rank))).then(
        () => true,
        () => false,
      );
    }
    await this.#call(() => this.#pmix.put(`prereg.${round}`, CARD_PREFIX + card));
    if (round === 'card') await this.#call(() => this.#pmix.put(HOST, hostname()));
    await this.#call(() => this.#pmix.fence(true));
  }

  #nameOf(rank: number): string {
    return `prereg.${this.#job}.${rank}`;
  }

  async #call<T>(start: () => Promise<T>): Promise<T> {
    if (this.#failure !== undefined) throw this.#failure;
    this.#callsWaiting++;
    this.#updateKeepAlive();
    try {
      return await start();
    } catch (thrown) {
      throw callError((thrown as Error).message);
    } finally {
      this.#callsWaiting--;
      this.#updateKeepAlive();
    }
  }
}
