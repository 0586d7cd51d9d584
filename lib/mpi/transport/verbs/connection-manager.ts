// How two ranks open and end a reliable connection, by datagrams between their UD QPs.
//
// A connection opens on first use. The rank that needs it makes a queue pair, posts the receive buffers that its peer
// is promised, fetches the peer's business card through the launcher, and begins:
//
//   requester                              accepter
//   makes its QP     --- REQUEST -->       makes its QP, and connects it
//   connects, open   <-- ACCEPT ----
//                    --- CONFIRM -->       open. A first frame says as much.
//
// REQUEST and ACCEPT carry an end's parameters: its QP's address and limits, and its eager limit. Both ends take the
// smaller of each limit. Every datagram carries its sender's card, so the accepter need not ask the launcher. An end
// sends no frame until it knows that both QPs are connected, since a QP that is not drops what comes.
//
// Datagrams may be lost, repeated or reordered, so an end repeats its last step, ever more slowly, until it is open.
// Each end makes one queue pair for the other and never replaces it. So requests that cross need no winner: each
// tells the other end what an acceptance would have, and both go on with the same connection.
//
// A probe goes with each repetition, and the peer's native thread answers it even while JavaScript computes. So a busy
// peer is waited for without limit, and only one that is silent for the whole timeout fails.
//
// A rank that gives up on a peer destroys its QP and sends DISCONNECT, with the error's code. It answers any later step
// of that peer's in the same way. If a DISCONNECT is lost, the peer finds out when its NIC's retries run out. Ranks that
// close together send none. A rank's connection to itself, which serves for RMA, needs no datagrams at all.
import { hasCode, RdmaError, toRdmaError } from '../../../base/errors.js';
import { now, Timer } from '../../../base/event-loop.js';
import {
  ACCEPT,
  type Card,
  CONFIRM,
  type ConnectionParameters,
  type Datagram,
  describeCard,
  REQUEST,
  type UdQp,
} from './ud-qp.js';

type Step = typeof REQUEST | typeof ACCEPT | typeof CONFIRM;

const FIRST_WAIT_MS = 30;
const MAX_WAIT_MS = 1000;
/** On RoCE, connecting looks for the peer's hardware address just once, so one lost packet fails it. */
const CONNECT_ATTEMPTS = 4;

/** From half of the time to all of it, so that ranks which began together do not go on repeating together. */
function jittered(ms: number): number {
  return Math.ceil((ms * (1 + Math.random())) / 2);
}

interface HandshakeActions {
  send(step: Step): void;
  /** Asks for a sign of life that does not depend on the peer's JavaScript. */
  probe(): void;
  /** Connects our queue pair to the one in the datagram at hand. */
  connect(): void;
  /** Both queue pairs are connected, so frames may go. */
  open(): void;
  timeOut(): void;
}

/** One end of the handshake, as a machine without a network or a clock. */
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
    this.waitMs = Math.min(jittered(FIRST_WAIT_MS), timeoutMs);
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
      this.#actions.timeOut();
      return;
    }
    // Several probes fit in the timeout, so that one loss is not fatal.
    this.waitMs = jittered(Math.min(3 * this.waitMs, MAX_WAIT_MS, this.#timeoutMs / 8));
    this.#actions.send(this.#state === 'requesting' ? REQUEST : ACCEPT);
    this.#actions.probe();
  }
}

/** What a connection manager needs of its connection. */
export interface ManagedConnection {
  readonly peer: number;
  readonly parameters: ConnectionParameters;
  connect(theirs: ConnectionParameters): void;
  onOpen(): void;
  fail(error: RdmaError): void;
}

/** Runs one handshake on the real network and clock. */
export class ConnectionManager implements HandshakeActions {
  readonly #connection: ManagedConnection;
  readonly #udQp: UdQp;
  readonly #timeoutMs: number;
  readonly #handshake: Handshake;
  readonly #timer = new Timer(() => this.#retry(), 'background');
  #theirs: ConnectionParameters | undefined;
  #started = false;
  #stopped = false;
  #askedAt = 0;
  #attemptsLeft = CONNECT_ATTEMPTS;
  /** Of the last send that failed. */
  #sendError: RdmaError | undefined;

  constructor(connection: ManagedConnection, udQp: UdQp, timeoutMs: number) {
    this.#connection = connection;
    this.#udQp = udQp;
    this.#timeoutMs = timeoutMs;
    this.#handshake = new Handshake(this, timeoutMs);
  }

  /** Does nothing if either end has begun. */
  start(): void {
    if (this.#started) return;
    this.#started = true;
    const { peer } = this.#connection;
    this.#udQp.lookUp(peer, (error) => {
      if (error === undefined) this.#run(() => this.#handshake.start());
      else this.#connection.fail(connectingError(peer, error));
    });
  }

  receive({ kind, parameters }: Datagram): void {
    this.#started = true;
    this.#theirs = parameters;
    this.#run(() => this.#handshake.receive(kind as Step));
  }

  confirm(): void {
    this.#handshake.confirm();
  }

  stop(): void {
    this.#stopped = true;
    this.#timer.stop();
  }

  send(step: Step): void {
    const { peer, parameters } = this.#connection;
    this.#sendError = this.#udQp.send(peer, step, step === CONFIRM ? {} : { parameters }) ?? this.#sendError;
  }

  probe(): void {
    this.#udQp.probe(this.#connection.peer);
  }

  connect(): void {
    this.#connection.connect(this.#theirs as ConnectionParameters);
  }

  open(): void {
    this.#timer.stop();
    this.#connection.onOpen();
  }

  timeOut(): void {
    const { peer } = this.#connection;
    const theirs = describeCard(this.#udQp.cards.get(peer) as Card);
    this.#connection.fail(
      silenceError(peer, this.#timeoutMs, [describeCard(this.#udQp.card), theirs], this.#sendError),
    );
  }

  #run(step: () => void): void {
    if (this.#stopped) return;
    if (!this.#timer.isRunning) this.#askedAt = now();
    try {
      step();
    } catch (thrown) {
      // It is then as if the peer's datagram had been lost, and the next one tries again.
      const goesOn = hasCode(thrown, 'ERR_PEER_UNREACHABLE') && --this.#attemptsLeft > 0;
      if (!goesOn) this.#connection.fail(connectingError(this.#connection.peer, thrown));
    }
    if (!this.#stopped && !this.#handshake.isOpen && !this.#timer.isRunning) this.#timer.start(this.#handshake.waitMs);
  }

  #retry(): void {
    const heard = this.#udQp.lastHeard(this.#connection.peer) >= this.#askedAt;
    this.#run(() => this.#handshake.retry(heard));
  }
}

/** `ends` describes our port and then the peer's. */
function silenceError(rank: number, ms: number, ends: [string, string], cause: unknown): RdmaError {
  return new RdmaError(
    'ERR_TIMEOUT',
    `Rank ${rank} at ${ends[1]} did not answer us at ${ends[0]} for ${ms} ms. Check that it is alive and that the ` +
      'two ports reach each other, or choose another port with PREREG_DEVICE.',
    { rank, cause },
  );
}

/** For a failure at our own end. It keeps its code. */
export function connectingError(rank: number, thrown: unknown): RdmaError {
  const { code, message, errno, verb, rank: culprit = rank } = toRdmaError(thrown);
  return new RdmaError(code, `Cannot connect to rank ${rank}. ${message}`, { rank: culprit, errno, verb });
}
