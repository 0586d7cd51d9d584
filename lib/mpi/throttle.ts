import { MiB } from '../base/size.js';
import type { Link } from './link.js';
import { ANY } from './matcher.js';

/** Beyond this much in messages that nobody has asked for, their senders are held back. */
const BUDGET = 4 * MiB;

/**
 * Bounds the memory of early messages. A peer on which we wait is never held back: what we wait for may be behind
 * the messages that we do not want yet.
 */
export class Throttle {
  heldBytes = 0;
  /** How many operations wait on any peer, and then on each. */
  readonly #waits: Int32Array;
  readonly #paused = new Set<number>();
  readonly #linkTo: (peer: number) => Link | undefined;

  constructor(size: number, linkTo: (peer: number) => Link | undefined) {
    this.#waits = new Int32Array(size + 1);
    this.#linkTo = linkTo;
  }

  hold(peer: number, bytes: number): void {
    this.heldBytes += bytes;
    if (this.heldBytes <= BUDGET || this.#waits[0] > 0 || this.#waits[peer + 1] > 0 || this.#paused.has(peer)) return;
    this.#paused.add(peer);
    this.#linkTo(peer)?.pause(peer);
  }

  release(bytes: number): void {
    this.heldBytes -= bytes;
    if (this.#paused.size > 0 && this.heldBytes < BUDGET / 2) this.#resume(ANY);
  }

  beginWait(peer: number): void {
    this.#waits[peer + 1]++;
    if (this.#paused.size > 0) this.#resume(peer);
  }

  endWait(peer: number): void {
    this.#waits[peer + 1]--;
  }

  #resume(which: number): void {
    for (const peer of which === ANY ? this.#paused : [which]) {
      if (this.#paused.delete(peer)) this.#linkTo(peer)?.resume(peer);
    }
  }
}
