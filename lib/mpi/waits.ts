import type { Envelope } from './link.js';
import { ANY } from './matcher.js';

/** A send or a pull that a link is at. */
interface Transit {
  readonly envelope: Envelope;
  readonly outgoing: boolean;
}

/** Who this rank is waiting for. */
export class Waits {
  total = 0;
  /** How many have ever ended. */
  ended = 0;
  readonly transits = new Set<Transit>();
  /** For any peer, and then for each. */
  readonly #counts: Int32Array;

  constructor(size: number) {
    this.#counts = new Int32Array(size + 1);
  }

  begin(peer: number): void {
    this.total++;
    this.#counts[peer + 1]++;
  }

  end(peer: number): void {
    this.total--;
    this.ended++;
    this.#counts[peer + 1]--;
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
