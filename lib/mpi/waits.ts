import { List, type ListNode } from '../base/list.js';
import type { Envelope } from './link.js';
import { ANY } from './matcher.js';

/** A send or a pull that a link is at. */
interface Transit extends ListNode<Transit> {
  readonly envelope: Envelope;
  readonly outgoing: boolean;
}

/** Who this rank is waiting for. */
export class Waits {
  total = 0;
  readonly transits = new List<Transit>();
  /** For any peer, and then for each. */
  readonly #counts: Int32Array;
  /** The same for those that have ended. It wraps. */
  readonly #ends: Int32Array;

  constructor(size: number) {
    this.#counts = new Int32Array(size + 1);
    this.#ends = new Int32Array(size + 1);
  }

  begin(peer: number): void {
    this.total++;
    this.#counts[peer + 1]++;
  }

  end(peer: number): void {
    this.total--;
    this.#ends[peer + 1]++;
    this.#counts[peer + 1]--;
  }

  /** It changes whenever a wait for this peer ends, or with no peer given, any wait. */
  progress(peer?: number): number {
    return peer === undefined ? this.#ends.reduce((sum, ends) => sum + ends) : this.#ends[peer + 1];
  }

  isFor(peer: number): boolean {
    return this.#counts[peer + 1] > 0;
  }

  peers(): number[] {
    const peers: number[] = [];
    for (let peer = ANY + 1; this.total > 0 && peer + 1 < this.#counts.length; peer++) {
      if (this.isFor(peer)) peers.push(peer);
    }
    return peers;
  }
}
