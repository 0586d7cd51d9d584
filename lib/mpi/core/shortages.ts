// What a rank does when it lacks the descriptors, addresses or pinned memory to reach a peer. That is no fault of the
// peer's, so the step is tried again until it works. If the shortage lasts, the calls that wait for that step fail with
// its error, and later ones may succeed.
import { hasCode, RdmaError } from '../../base/errors.js';
import { Timer } from '../../base/event-loop.js';
import { awaitsReader, isShortage } from '../../base/limits.js';

const FIRST_RETRY_MS = 5;
const MAX_RETRY_MS = 200;
/** Counted in the planned waits, so that our own pauses do not count. */
const LASTING_MS = 5000;

export interface Shortage {
  readonly error: RdmaError;
  /** ANY for a caller that has yet to say who it is. */
  readonly peer: number;
  /** Whether it keeps the peer's messages from us, or ours from the peer. */
  readonly direction: 'in' | 'out';
  /** It never throws, and reports a shortage anew if there still is one. */
  retry(): void;
}

/** Its error names this rank, which is `rank`, and the step that has to wait. */
export function shortageOf(
  rank: number,
  { code, message, errno, verb }: RdmaError,
  peer: number,
  direction: Shortage['direction'],
  retry: () => void,
): Shortage {
  const step = direction === 'out' ? `connect to rank ${peer}` : 'take what another rank sends';
  const error = new RdmaError(code, `Rank ${rank} cannot ${step}: ${message}`, { errno, verb, rank });
  return { error, peer, direction, retry };
}

export function lacksResource(thrown: unknown): thrown is RdmaError {
  return hasCode(thrown, 'ERR_MEMLOCK') || (hasCode(thrown, 'ERR_SYSTEM') && isShortage(thrown.errno));
}

export class Shortages {
  readonly #rank: number;
  readonly #onLasting: (shortage: Shortage) => void;
  #pending = new Map<string, Shortage>();
  readonly #timer = new Timer(() => this.#retry(), 'background');
  #waitMs = FIRST_RETRY_MS;
  #lastedMs = 0;
  #hasWarned = false;

  constructor(rank: number, onLasting: (shortage: Shortage) => void) {
    this.#rank = rank;
    this.#onLasting = onLasting;
  }

  get isEmpty(): boolean {
    return this.#pending.size === 0;
  }

  /** It takes the place of an earlier one with the same peer and direction. */
  add(shortage: Shortage): void {
    this.#pending.set(`${shortage.direction} ${shortage.peer}`, shortage);
    if (!this.#timer.isRunning) this.#timer.start(this.#waitMs);
  }

  stop(): void {
    this.#pending.clear();
    this.#timer.stop();
  }

  #retry(): void {
    const due = this.#pending;
    this.#pending = new Map();
    this.#lastedMs += this.#waitMs;
    this.#waitMs = Math.min(2 * this.#waitMs, MAX_RETRY_MS);
    for (const shortage of due.values()) shortage.retry();
    if (this.isEmpty) {
      this.#waitMs = FIRST_RETRY_MS;
      this.#lastedMs = 0;
    } else if (this.#lastedMs >= LASTING_MS) {
      this.#lastedMs = 0;
      this.#report([...this.#pending.values()]);
    }
  }

  #report(lasting: readonly Shortage[]): void {
    // The library's own messages wait on, and nothing else would say why.
    if (!this.#hasWarned)
      process.emitWarning(`Rank ${this.#rank} keeps trying. ${lasting[0].error.message}`, 'RdmaWarning');
    this.#hasWarned = true;
    // Peers that compute take no descriptors, and may do so for any time.
    for (const shortage of lasting) if (!awaitsReader(shortage.error.errno)) this.#onLasting(shortage);
  }
}
