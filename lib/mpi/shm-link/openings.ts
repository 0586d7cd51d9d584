// Lets ranks of one host work on each other's arrays where they lie.
import type { Span } from '../../memory/span.js';
import { protocolError } from '../errors.js';
import { GATES } from './board.js';
import { NO_REGION } from './frames.js';
import type { ShmLink } from './link.js';
import { type Neighbour, offsetInRegion } from './neighbour.js';

/** A pass is this many numbers, and then a region and an offset for each span. A key of 0 opens nothing. */
const PASS_HEAD = 2;

export function passLength(spans: number): number {
  return PASS_HEAD + 2 * spans;
}

export function opensAnything(passes: ArrayLike<number>, at: number = 0): boolean {
  return passes[at + 1] !== 0;
}

/** Spans of ours that some neighbours may use. */
export interface Opening {
  /** For the neighbours. */
  readonly pass: readonly number[];
  /** Calls back once they cannot touch the spans any more, which is at once if they have all said that they are done. */
  shut(then: () => void, allDone: boolean): void;
}

/** A neighbour's spans, as we have them mapped. The addresses are good only between `enter` and `leave`. */
export class Visit {
  constructor(
    readonly neighbour: Neighbour,
    readonly gate: number,
    readonly key: number,
    readonly addresses: readonly number[],
  ) {}

  /** False if its owner has failed or has shut the gate. `leave` follows either way. */
  enter(): boolean {
    const { board, error, home } = this.neighbour;
    if (error !== undefined || board === undefined) return false;
    board.setAtWork(home.index, true);
    return board.isOpen(this.gate, this.key);
  }

  leave(): void {
    this.neighbour.board?.setAtWork(this.neighbour.home.index, false);
  }
}

export class Openings {
  readonly #link: ShmLink;
  readonly #spareGates: number[] = [];
  #gates = 0;
  #keys = 0;

  constructor(link: ShmLink) {
    this.#link = link;
  }

  /** The caller keeps the spans pinned until they are shut. Those outside the world's pool cannot be opened. */
  open(ranks: readonly number[], spans: readonly Span[]): Opening {
    const link = this.#link;
    const neighbours = ranks.map((rank) => link.neighbour(rank));
    const shared = spans.every(
      (span) => span.bytes === 0 || neighbours.every((neighbour) => neighbour.share(span) !== NO_REGION),
    );
    const gate = shared ? (this.#spareGates.pop() ?? (this.#gates < GATES ? this.#gates++ : undefined)) : undefined;
    if (gate === undefined) return { pass: Array(passLength(spans.length)).fill(0), shut: (then) => then() };

    this.#keys = (this.#keys % 2 ** 30) + 1;
    const pass = [gate, this.#keys];
    for (const span of spans) pass.push(span.extent?.region.index ?? 0, offsetInRegion(span));
    link.board.setGate(gate, this.#keys);
    const shut = (then: () => void, allDone: boolean): void => {
      link.board.setGate(gate, 0);
      this.#spareGates.push(gate);
      link.whenIdle(allDone ? [] : neighbours, then);
    };
    return { pass, shut };
  }

  /** Takes a neighbour's pass, which begins at `start`, and the sizes that its spans must have. */
  visit(rank: number, pass: ArrayLike<number>, sizes: readonly number[], start: number = 0): Visit {
    const neighbour = this.#link.neighbour(rank);
    const addresses = sizes.map((bytes, index) => {
      const at = start + passLength(index);
      const address = bytes === 0 ? 0 : neighbour.addressOf(pass[at], pass[at + 1], bytes);
      if (address === 0 && bytes > 0) neighbour.reject(protocolError(rank, 'a place outside its pool'));
      return address;
    });
    if (neighbour.error !== undefined) throw neighbour.error;
    return new Visit(neighbour, pass[start], pass[start + 1], addresses);
  }
}
