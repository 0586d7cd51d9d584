// How two ranks open a connection over datagrams, which may be lost, repeated or reordered.
//
// Each end makes one queue pair for the other and never replaces it. So requests that cross need no winner: each
// tells the other end what an acceptance would have, and both go on with the same connection.

/** Here is my queue pair. */
export const REQUEST = 2;
/** Here is my queue pair, and it is connected to yours. */
export const ACCEPT = 3;
/** Mine is connected too. */
export const CONFIRM = 4;
export type Step = typeof REQUEST | typeof ACCEPT | typeof CONFIRM;

const FIRST_WAIT_MS = 20;
const MAX_WAIT_MS = 1000;

export interface HandshakeActions {
  send(step: Step): void;
  /** Asks for a sign of life that does not depend on the peer's JavaScript. */
  probe(): void;
  /** Connects our queue pair to the one in the datagram at hand. */
  connect(): void;
  /** Both queue pairs are connected, so frames may go. */
  open(): void;
  giveUp(): void;
}

export class Handshake {
  /** When `retry` is due, counted from the start or from the last `retry`. */
  waitMs: number;
  #state: 'requesting' | 'accepting' | 'open' = 'requesting';
  #silentMs = 0;
  readonly #actions: HandshakeActions;
  readonly #timeoutMs: number;

  constructor(actions: HandshakeActions, timeoutMs: number) {
    this.#actions = actions;
    this.#timeoutMs = timeoutMs;
    this.waitMs = Math.min(FIRST_WAIT_MS, timeoutMs);
  }

  get isOpen(): boolean {
    return this.#state === 'open';
  }

  /** Does nothing if the peer has spoken first. */
  start(): void {
    if (this.#state === 'requesting') this.#actions.send(REQUEST);
  }

  receive(step: Step): void {
    if (this.#state === 'requesting') {
      if (step === CONFIRM) return;
      this.#actions.connect();
      this.#state = 'accepting';
    }
    if (step === ACCEPT) this.#actions.send(CONFIRM);
    if (step !== REQUEST) this.confirm();
    else if (!this.isOpen) this.#actions.send(ACCEPT);
  }

  /** A frame from the peer says as much as a CONFIRM. */
  confirm(): void {
    if (this.#state !== 'accepting') return;
    this.#state = 'open';
    this.#actions.open();
  }

  /**
   * `heard` says whether anything has come from the peer since the last call. Silence is the planned waits: the time
   * for which we were too busy to ask is not held against the peer.
   */
  retry(heard: boolean): void {
    if (this.isOpen) return;
    this.#silentMs = heard ? 0 : this.#silentMs + this.waitMs;
    if (this.#silentMs >= this.#timeoutMs) {
      this.#actions.giveUp();
      return;
    }
    // Several probes fit in the timeout, so that one loss is not fatal.
    this.waitMs = Math.ceil(Math.min(2 * this.waitMs, MAX_WAIT_MS, this.#timeoutMs / 8));
    this.#actions.send(this.#state === 'requesting' ? REQUEST : ACCEPT);
    this.#actions.probe();
  }
}
