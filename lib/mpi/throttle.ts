import { MiB } from '../base/size.js';
import type { Link } from './link.js';
import { ANY } from './matcher.js';
import type { Waits } from './waits.js';

/** Beyond this much in messages that nobody has asked for, their senders are held back. */
const BUDGET = 4 * MiB;

/**
 * Bounds the memory of early messages. A peer on which we wait is never held back: what we wait for may be behind
 * the messages that we do not want yet.
 */
export class Throttle {
  heldBytes = 0;
  readonly #waits: Waits;
  readonly #paused = new Set<number>();
  readonly #linkTo: (peer: number) => Link | undefined;

  constructor(waits: Waits, linkTo: (peer: number) => Link | undefined) {
    this.#waits = waits;
    this.#linkTo = linkTo;
  }

  hold(peer: number, bytes: number): void {
    this.heldBytes += bytes;
    if (this.heldBytes <= BUDGET || this.#waits.isFor(ANY) || this.#waits.isFor(peer) || this.#paused.has(peer)) return;
    this.#paused.add(peer);
    this.#linkTo(peer)?.pause(peer);
  }

  release(bytes: number): void {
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
