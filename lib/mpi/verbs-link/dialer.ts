import { hasCode, type RdmaError } from '../../base/errors.js';
import type { Beacon } from './beacon.js';
import { type Card, type Datagram, describeCard, type Terms } from './datagrams.js';
import { connectingError, silenceError } from './errors.js';
import { CONFIRM, Handshake, type HandshakeActions, type Step } from './handshake.js';

/** On RoCE, connecting looks for the peer's hardware address just once, so one lost packet fails it. */
const CONNECT_ATTEMPTS = 4;

/** What a dialer needs of its connection. */
export interface Line {
  readonly peer: number;
  readonly terms: Terms;
  connect(theirs: Terms): void;
  open(): void;
  fail(error: RdmaError): void;
}

/** Runs one handshake on the real network and clock. */
export class Dialer implements HandshakeActions {
  readonly #line: Line;
  readonly #beacon: Beacon;
  readonly #timeoutMs: number;
  readonly #handshake: Handshake;
  #theirs: Terms | undefined;
  #timer: NodeJS.Timeout | undefined;
  #stopped = false;
  #askedAt = 0;
  #attemptsLeft = CONNECT_ATTEMPTS;
  /** Of the last send that failed. */
  #sendError: RdmaError | undefined;

  constructor(line: Line, beacon: Beacon, timeoutMs: number) {
    this.#line = line;
    this.#beacon = beacon;
    this.#timeoutMs = timeoutMs;
    this.#handshake = new Handshake(this, timeoutMs);
  }

  dial(): void {
    const { peer } = this.#line;
    this.#beacon.lookUp(peer).then(
      () => this.#run(() => this.#handshake.start()),
      (thrown: unknown) => this.#line.fail(connectingError(peer, thrown)),
    );
  }

  receive({ kind, terms }: Datagram): void {
    this.#theirs = terms;
    this.#run(() => this.#handshake.receive(kind as Step));
  }

  confirm(): void {
    this.#handshake.confirm();
  }

  stop(): void {
    this.#stopped = true;
    clearTimeout(this.#timer);
  }

  send(step: Step): void {
    const error = this.#beacon.send(this.#line.peer, step, step === CONFIRM ? {} : { terms: this.#line.terms });
    this.#sendError = error ?? this.#sendError;
  }

  probe(): void {
    this.#beacon.probe(this.#line.peer);
  }

  connect(): void {
    this.#line.connect(this.#theirs as Terms);
  }

  open(): void {
    clearTimeout(this.#timer);
    this.#line.open();
  }

  giveUp(): void {
    const { peer } = this.#line;
    const theirs = describeCard(this.#beacon.cards.get(peer) as Card);
    this.#line.fail(silenceError(peer, this.#timeoutMs, [describeCard(this.#beacon.card), theirs], this.#sendError));
  }

  #run(step: () => void): void {
    if (this.#stopped) return;
    if (this.#timer === undefined) this.#askedAt = performance.now();
    try {
      step();
    } catch (thrown) {
      // It is then as if the peer's datagram had been lost, and the next one tries again.
      const goesOn = hasCode(thrown, 'ERR_PEER_UNREACHABLE') && --this.#attemptsLeft > 0;
      if (!goesOn) this.#line.fail(connectingError(this.#line.peer, thrown));
    }
    if (this.#stopped || this.#handshake.isOpen) return;
    this.#timer ??= setTimeout(() => this.#retry(), this.#handshake.waitMs).unref();
  }

  #retry(): void {
    const heard = this.#beacon.lastHeard(this.#line.peer) >= this.#askedAt;
    this.#timer = undefined;
    this.#run(() => this.#handshake.retry(heard));
  }
}
