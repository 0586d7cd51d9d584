// The contract of a launcher's client, and what the clients of PMI-1 and PMIx share: the exit hook and the missing-rank check.
import { isMainThread } from 'node:worker_threads';
import { RdmaError } from '../../base/errors.js';
import { delay } from '../../base/event-loop.js';
import { LATE, within } from '../../base/within.js';
import type { Place } from './hosts.js';

/** How long a launcher may take over its first answer. */
export const CONNECT_TIMEOUT_MS = 60_000;

/** What the ranks publish, one round after another. Every job has the first, and layout.ts says which have the others. */
export type Round = 'card' | 'layout' | 'tcp';

/** A rank's connection to whatever started the job. It keeps Node alive only while a call waits. */
export interface Launcher {
  readonly rank: number;
  readonly size: number;
  /** Set if business cards cross the network in the clear. It does not. */
  readonly secret?: string;
  /** Set if all the ranks run in this thread, whose program is not theirs to end. */
  readonly sharesThread?: boolean;

  /** Before `publish`, a launcher may not know. */
  place(): Promise<Place | undefined>;
  /**
   * Publishes this rank's business card, of at most 600 ASCII characters, and waits until every rank has. If that is
   * cancelled, it rejects with ERR_TIMEOUT or ERR_ABORTED, naming the missing ranks.
   */
  publish(card: string, timeoutMs: number, signal?: AbortSignal, round?: Round): Promise<void>;
  /**
   * Gets a rank's business card, after `publish`. It needs neither the event loop nor microtasks, so a blocking call can
   * use it: `done` is called once, either at once or from a `Watcher` or `Timer`, and must not throw. A fetch that is made
   * while a barrier waits may have to wait for that.
   */
  fetchCard(rank: number, done: (card: string | RdmaError) => void, round?: Round): void;
  /** After `publish`. Ranks on one host have the same number. */
  hostOf(rank: number): number;
  barrier(): Promise<void>;
  /** Only `prereg run` takes it. `waits` describes the pending calls, and `done` is called as `fetchCard`'s is. */
  reportProgress?(hasMoved: boolean, waits: string, done: (hasStalled: boolean) => void): void;
  /** The same, for the news that this rank is closing while another waits for its message. */
  reportAwaitedClose?(): void;
  /** Has another rank ended, with no failure. A launcher that cannot end just one ends the job once this rank exits. */
  endRank?(rank: number): void;
  /** Asks the launcher to end the whole job with this status. It works in an `exit` handler, and never throws. */
  abort(status: number, message: string): void;
  /** Gives up what must not outlast a failed `init`, such as an open port. */
  onInitFailed?(): void;
  /** Tells the launcher that this rank ends on purpose. */
  close(): Promise<void>;
}

/** Turns a call that reports a result or an error to a callback into a promise. */
export function promised<T>(start: (done: (result: T | RdmaError) => void) => void): Promise<T> {
  return new Promise((resolve, reject) =>
    start((result) => (result instanceof RdmaError ? reject(result) : resolve(result))),
  );
}

interface ExitMessages {
  /** With `atExit`, the abort must wait until Node has printed an uncaught error, which is after the `exit` handlers. */
  abort(status: number, message: string, atExit: boolean): void;
  /** Tells the launcher at exit that this rank ends on purpose. */
  finalize(): void;
}

/**
 * Finalizes or aborts for a rank that exits without closing. After a silent exit, Slurm would leave the other ranks
 * waiting, and the other launchers would kill them.
 */
export class ExitHook {
  /** The job is to be aborted at exit even with status 0, so this rank must not finalize. */
  endsJob = false;
  readonly #rank: number;
  readonly #messages: ExitMessages;
  #exiting = false;

  constructor(rank: number, messages: ExitMessages) {
    this.#rank = rank;
    this.#messages = messages;
    if (isMainThread) process.prependOnceListener('exit', this.#onExit);
  }

  abort(status: number, message: string): void {
    this.#try(() => this.#messages.abort(status, message, this.#exiting));
  }

  cancel(): void {
    process.off('exit', this.#onExit);
  }

  readonly #onExit = (status: number): void => {
    this.#exiting = true;
    if (status === 0 && !this.endsJob) this.#try(() => this.#messages.finalize());
    else this.abort(status & 255, `rank ${this.#rank} ended with status ${status}`);
  };

  #try(send: () => void): void {
    try {
      send();
    } catch {
      // The launcher has gone, and the job with it.
    }
  }
}

/**
 * The missing-rank check. A launcher's key-value store shows nothing before the barrier, but its name service does, so
 * each rank publishes a name there, and a rank whose `publish` is cancelled looks up the others'. One process serves the
 * names of the whole job, so jobs above this size go without.
 */
export const MAX_CHECKED_RANKS = 1024;
/** `prereg run` starts no job that is too large for the missing-rank check. */
export const MAX_LOCAL_RANKS = MAX_CHECKED_RANKS;
/** In a larger job only the lowest rank that has arrived looks up all the names, since each is a request to that process. */
const MAX_CHECKING_RANKS = 64;
const CHECK_TIMEOUT_MS = 10_000;
const MAX_NAMED = 16;
const REMEDY = 'Every rank must call it. If ranks are slow to start, raise timeoutMs.';

export function nameRanks(ranks: readonly number[]): string {
  if (ranks.length === 1) return `rank ${ranks[0]}`;
  return `ranks ${ranks.slice(0, MAX_NAMED).join(', ')}${ranks.length > MAX_NAMED ? ' and more' : ''}`;
}

/** Gives the missing ranks, or the number of the rank that looks for them. */
async function findMissing(
  { rank: own, size }: Pick<Launcher, 'rank' | 'size'>,
  hasArrived: (rank: number) => Promise<boolean>,
): Promise<number[] | number> {
  const missing: number[] = [];
  for (let rank = 0; rank < size && missing.length <= MAX_NAMED; rank++) {
    if (!(await hasArrived(rank))) missing.push(rank);
    else if (rank < own && size > MAX_CHECKING_RANKS) return rank;
  }
  return missing;
}

/** The error of a `publish` that was cancelled. `hasArrived` is left out if this rank could not publish its own name. */
export async function missingRanksError(
  launcher: Pick<Launcher, 'rank' | 'size'>,
  timeoutMs: number,
  hasArrived: ((rank: number) => Promise<boolean>) | undefined,
  signal?: AbortSignal,
): Promise<RdmaError> {
  const missing =
    hasArrived && (await within(CHECK_TIMEOUT_MS, findMissing(launcher, hasArrived)).catch(() => undefined));
  // The first rank to fail may end the job, so the one with the names gets a start.
  if (typeof missing === 'number' && !signal?.aborted) await delay(CHECK_TIMEOUT_MS);
  return notAllCalledError(launcher.size, timeoutMs, missing === LATE ? undefined : missing, signal);
}

/** `missing` is as `findMissing` gives it, or is left out if it is not known. */
export function notAllCalledError(
  size: number,
  timeoutMs: number,
  missing: readonly number[] | number | undefined,
  signal?: AbortSignal,
): RdmaError {
  const refuse = (who: string, rank?: number): RdmaError =>
    signal?.aborted
      ? new RdmaError('ERR_ABORTED', `init was aborted while ${who}`, { rank, cause: signal.reason })
      : new RdmaError('ERR_TIMEOUT', `After ${timeoutMs} ms, ${who} ${REMEDY}`, { rank });
  if (Array.isArray(missing) && missing.length > 0) {
    return refuse(`${nameRanks(missing)} of ${size} had not called init.`, missing[0]);
  }
  let which = 'The launcher cannot tell which are missing.';
  if (Array.isArray(missing)) which = 'The last ones have arrived since.';
  else if (typeof missing === 'number') which = `The error of rank ${missing} names the missing ones.`;
  else if (size > MAX_CHECKED_RANKS) which = `The missing ones are named only in jobs of up to ${MAX_CHECKED_RANKS}.`;
  return refuse(`not all ${size} ranks had called init. ${which}`);
}
