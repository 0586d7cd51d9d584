import { Chains, type Place } from './chain.js';

/** As a source or a tag. */
export const ANY = -1;

/** A receive, as the matcher sees it. The matcher owns the last two fields. */
export interface Pattern {
  readonly peer: number;
  readonly tag: number;
  order: number;
  place: Place<this> | undefined;
}

/** A message that came before its receive. The matcher owns `places`. */
export interface Unexpected {
  readonly peer: number;
  readonly tag: number;
  places: Place<this>[] | undefined;
}

function keyOf(peer: number, tag: number): number {
  return (tag + 1) * 2 ** 21 + peer + 1;
}

function keysOf(peer: number, tag: number): number[] {
  return [keyOf(peer, tag), keyOf(peer, ANY), keyOf(ANY, tag), keyOf(ANY, ANY)];
}

/**
 * MPI's matching for one context, in constant time however much waits: a message takes the earliest receive that fits,
 * and a receive the earliest message.
 */
export class Matcher<Receive extends Pattern, Message extends Unexpected> {
  /** The dead ranks for which a receive from any rank has been rejected. */
  readonly mourned = new Set<number>();
  /** The earliest receive, while it is kept out of the index. Most programs have only one at a time. */
  #lone: Receive | undefined = undefined;
  readonly #receives = new Chains<Receive>();
  #indexed = 0;
  #orders = 0;
  /** Each message is under all four patterns that fit it. */
  readonly #messages = new Chains<Message>();
  #kept = 0;

  post(receive: Receive): void {
    if (this.#lone === undefined && this.#indexed === 0) {
      receive.order = 0;
      this.#lone = receive;
      return;
    }
    receive.order = ++this.#orders;
    receive.place = this.#receives.append(keyOf(receive.peer, receive.tag), receive);
    this.#indexed++;
  }

  /** Returns false if it is not waiting. */
  withdraw(receive: Receive): boolean {
    if (receive === this.#lone) this.#lone = undefined;
    else if (receive.place === undefined) return false;
    else {
      this.#receives.remove(receive.place);
      receive.place = undefined;
      this.#indexed--;
    }
    return true;
  }

  takeReceive(peer: number, tag: number): Receive | undefined {
    const lone = this.#lone;
    if (lone !== undefined && (lone.peer === peer || lone.peer === ANY) && (lone.tag === tag || lone.tag === ANY)) {
      this.#lone = undefined;
      return lone;
    }
    if (this.#indexed === 0) return undefined;
    let earliest: Receive | undefined;
    for (const key of keysOf(peer, tag)) {
      const receive = this.#receives.first(key);
      if (receive !== undefined && (earliest === undefined || receive.order < earliest.order)) earliest = receive;
    }
    if (earliest !== undefined) this.withdraw(earliest);
    return earliest;
  }

  keep(message: Message): void {
    message.places = keysOf(message.peer, message.tag).map((key) => this.#messages.append(key, message));
    this.#kept++;
  }

  findMessage(peer: number, tag: number): Message | undefined {
    return this.#kept === 0 ? undefined : this.#messages.first(keyOf(peer, tag));
  }

  remove(message: Message): void {
    for (const place of message.places ?? []) this.#messages.remove(place);
    message.places = undefined;
    this.#kept--;
  }

  /** In the order of their calls. */
  receives(): Receive[] {
    return [...this.walkReceives()].sort((a, b) => a.order - b.order);
  }

  messages(peer: number, tag: number): Message[] {
    return [...this.#messages.items(keyOf(peer, tag))];
  }

  /** These two cost only what is read of them. Nothing may change meanwhile. */
  *walkReceives(): Iterable<Receive> {
    if (this.#lone !== undefined) yield this.#lone;
    yield* this.#receives.all();
  }

  walkMessages(): Iterable<Message> {
    return this.#messages.items(keyOf(ANY, ANY));
  }
}
