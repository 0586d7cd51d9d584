import { getHeapStatistics } from 'node:v8';
import { RdmaError } from '../base/errors.js';
import { formatSize, GiB, KiB, MiB } from '../base/size.js';
import type { Link } from './link.js';
import { ANY } from './matcher.js';
import type { Waits } from './waits.js';

/** Beyond this much in messages that nobody has asked for, their senders are held back. */
const BUDGET = 4 * MiB;
const MAX_BYTES = 4 * GiB;
/** Each takes up to 800 bytes of V8's heap, and a full heap ends the process. */
const MAX_MESSAGES = Math.floor(getHeapStatistics().heap_size_limit / (4 * KiB));

/**
 * Bounds the memory of early messages. A peer on which we wait is never held back: what we wait for may be behind
 * the messages that we do not want yet.
 */
export class Throttle {
  heldBytes = 0;
  heldMessages = 0;
  readonly #waits: Waits;
  readonly #paused = new Set<number>();
  readonly #linkTo: (peer: number) => Link | undefined;

  constructor(waits: Waits, linkTo: (peer: number) => Link | undefined) {
    this.#waits = waits;
    this.#linkTo = linkTo;
  }

  hasRoomFor(bytes: number): boolean {
    return this.heldMessages < MAX_MESSAGES && this.heldBytes + bytes <= MAX_BYTES;
  }

  hold(peer: number, bytes: number): void {
    this.heldMessages++;
    this.heldBytes += bytes;
    if (this.heldBytes <= BUDGET || this.#waits.isFor(ANY) || this.#waits.isFor(peer) || this.#paused.has(peer)) return;
    this.#paused.add(peer);
    this.#linkTo(peer)?.pause(peer);
  }

  release(bytes: number): void {
    this.heldMessages--;
    this.heldBytes -= bytes;
    if (this.#paused.size > 0 && this.heldBytes < BUDGET / 2) this.#resume(ANY);
  }

  onWait(peer: number): void {
    if (this.#paused.size > 0) this.#resume(peer);
  }

  #resume(which: number): void {
    for (const peer of which === ANY ? this.#paused : [which]) {
      if (this.#paused.delete(peer)) this.#linkTo(peer)?.resume(peer);
    }
  }
}

export function tooManyEarly(rank: number): RdmaError {
  return new RdmaError(
    'ERR_TOO_LARGE',
    `Rank ${rank} has sent a message that nobody has asked for, and such messages have reached the limit of ` +
      `${MAX_MESSAGES}, or of ${formatSize(MAX_BYTES)}. Receive messages in about the order in which they are sent.`,
    { rank },
  );
}
