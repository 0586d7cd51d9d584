import {
  at,
  type Bounds,
  blocks,
  combine,
  INPUT,
  type Place,
  round,
  type Schedule,
  segmented,
  transfer,
} from './schedule.js';

/**
 * The ranks as a power of two of corners. The first few corners are pairs of neighbours, whose odd rank acts for both.
 * Every corner thus stands for consecutive ranks, and an operator need not commute.
 */
export class Hypercube {
  readonly corners: number;
  readonly corner: number;
  /** The other rank of this corner, if it is a pair. */
  readonly twin: number | undefined;
  /** Whether the twin acts for this rank. */
  readonly idle: boolean;
  readonly #pairs: number;

  constructor(rank: number, size: number) {
    this.corners = 2 ** (31 - Math.clz32(size));
    this.#pairs = size - this.corners;
    const paired = rank < 2 * this.#pairs;
    this.corner = paired ? rank >> 1 : rank - this.#pairs;
    this.twin = paired ? rank ^ 1 : undefined;
    this.idle = paired && rank % 2 === 0;
  }

  firstRankOf(corner: number): number {
    return corner + Math.min(corner, this.#pairs);
  }

  actorOf(corner: number): number {
    return this.firstRankOf(corner + 1) - 1;
  }

  /** The block that `halve` leaves at a corner, and also the corner at which it leaves a block: the bits reversed. */
  mirror(index: number): number {
    let mirrored = 0;
    for (let bit = 1; bit < this.corners; bit *= 2) mirrored = 2 * mirrored + (index & bit ? 1 : 0);
    return mirrored;
  }

  /** Reduces a pair's inputs into the actor's `sum`. */
  *fold(count: number, sum: Place, spare: Place, segment: number): Schedule {
    if (this.twin === undefined) return;
    if (this.idle) yield round(segmented(transfer(this.twin, INPUT, count), segment), []);
    else yield round([], segmented(transfer(this.twin, spare, count, combine(sum, spare, INPUT, count)), segment));
  }

  /** After `fold`, leaves an actor with one block of `sum` reduced over all the ranks. There are two corners or more. */
  *halve(bounds: Bounds, sum: Place, spare: Place, segment: number): Schedule {
    let source = this.twin === undefined ? INPUT : sum;
    let first = 0;
    for (let bit = 1, half = this.corners / 2; bit < this.corners; bit *= 2, half /= 2) {
      const peer = this.actorOf(this.corner ^ bit);
      const upper = (this.corner & bit) !== 0;
      const given = upper ? first : first + half;
      if (upper) first += half;
      const start = bounds(first);
      const count = bounds(first + half) - start;
      const ours = at(source, start);
      const step = combine(at(sum, start), upper ? spare : ours, upper ? ours : spare, count);
      yield round(
        segmented(blocks(peer, source, bounds, given, given + half), segment),
        segmented(transfer(peer, spare, count, step), segment),
      );
      source = sum;
    }
  }

  /** After `halve`, gives every actor all the blocks. */
  *double(bounds: Bounds, sum: Place): Schedule {
    let first = this.mirror(this.corner);
    for (let bit = this.corners >> 1, held = 1; bit >= 1; bit >>= 1, held *= 2) {
      const peer = this.actorOf(this.corner ^ bit);
      const theirs = first ^ held;
      yield round([blocks(peer, sum, bounds, first, first + held)], [blocks(peer, sum, bounds, theirs, theirs + held)]);
      first = Math.min(first, theirs);
    }
  }

  /** Hands the result back to the idle rank of a pair. */
  *unfold(count: number, sum: Place): Schedule {
    if (this.twin === undefined) return;
    const whole = [transfer(this.twin, sum, count)];
    yield this.idle ? round([], whole) : round(whole, []);
  }
}
