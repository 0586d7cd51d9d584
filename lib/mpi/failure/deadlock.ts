// Finds a job in which every rank waits and nothing can end any wait, by Safra's algorithm for termination.
//
// A rank is stuck if it has calls pending, none of them has a deadline, nothing has happened for a few seconds, and no other
// code of its program can run: it is in a blocking call, or is closing, or nothing else keeps Node alive. One token goes
// round the living ranks, from the first of them. A rank holds it until it is stuck, so a busy job sends nothing. It then
// adds its messages sent less those received, and marks the token if it has done anything since it last had it. A round
// without a mark, whose sum is 0, shows a deadlock. In one more round each rank prints what it waits for.
//
// The token is an active message, so it cannot pass a sender that flow control holds back.
import { isOnlyOurWaitAlive, Timer } from '../../base/event-loop.js';
import { Handler } from '../core/active-messages.js';
import { Kind } from '../core/request.js';
import type { Runtime } from '../core/runtime.js';

const TICK_MS = 500;
/** By then, the waits for a rank that has closed or died have failed by themselves. */
const TICKS_TO_STICK = 6;

const enum Token {
  Unmarked,
  Marked,
  Report,
  Kinds,
}

export class DeadlockDetector {
  readonly #runtime: Runtime;
  readonly #onDeadlock: () => void;
  readonly #timer = new Timer(() => this.#tick(), 'background').start(TICK_MS);
  /** The runtime's activity at the last tick, when we last passed the token on, and at the last report. */
  #activity = -1;
  #activityAtToken = -1;
  #activityAtReport = -1;
  #quietTicks = 0;
  #held: { kind: Token; balance: number } | undefined = undefined;
  /** Of the first rank: whether a token of its own is out. */
  #hasStarted = false;

  /** `onDeadlock` is called on every rank, after it has printed. */
  constructor(runtime: Runtime, onDeadlock: () => void) {
    const { engine } = runtime;
    this.#runtime = runtime;
    this.#onDeadlock = onDeadlock;
    engine.onEnd.add(() => this.stop());
    // The token may have been lost with it.
    engine.onPeerEnd.add(() => {
      this.#hasStarted = false;
    });
    engine.activeMessages.register(Handler.Deadlock, 0, ({ peer, first: kind, second: balance }) => {
      if (kind >= Token.Kinds) return 'a token of no known kind';
      engine.endpointOf(peer).received--;
      return this.#onToken(kind, balance | 0);
    });
  }

  stop(): void {
    this.#timer.stop();
  }

  #tick(): void {
    const activity = this.#runtime.activity;
    this.#timer.start(TICK_MS);
    this.#quietTicks = activity === this.#activity ? this.#quietTicks + 1 : 0;
    this.#activity = activity;
    if (!this.#isStuck()) return;
    if (!this.#isFirst()) this.#passHeld();
    else if (!this.#hasStarted && activity !== this.#activityAtReport) {
      this.#hasStarted = true;
      this.#activityAtToken = activity;
      this.#send(Token.Unmarked, 0);
    }
  }

  #onToken(kind: Token, balance: number): void {
    if (this.#isFirst()) {
      if (kind === Token.Report) return;
      this.#hasStarted = false;
      const isQuiet = kind === Token.Unmarked && this.#isStuck() && this.#activity === this.#activityAtToken;
      if (isQuiet && ((balance + this.#balance()) | 0) === 0) this.#report();
    } else if (kind === Token.Report) this.#report();
    else {
      this.#held = { kind, balance };
      if (this.#isStuck()) this.#passHeld();
    }
  }

  #passHeld(): void {
    if (this.#held === undefined) return;
    const { kind, balance } = this.#held;
    const hasMoved = this.#activity !== this.#activityAtToken;
    this.#held = undefined;
    this.#activityAtToken = this.#activity;
    this.#send(hasMoved ? Token.Marked : kind, balance + this.#balance());
  }

  #report(): void {
    const { engine, calls } = this.#runtime;
    const isNews = this.#activity !== this.#activityAtReport;
    this.#activityAtReport = this.#activity;
    const heading = this.#isFirst() ? 'rdma-prereg: deadlock. Every rank waits, and no message is on its way.\n' : '';
    if (isNews) process.stderr.write(`${heading}rdma-prereg: rank ${engine.rank} ${calls.summary()}\n`);
    this.#send(Token.Report, 0);
    this.#onDeadlock();
  }

  /** The token is left out of the counts that it adds up. */
  #send(kind: Token, balance: number): void {
    const { engine } = this.#runtime;
    let next = (engine.rank + 1) % engine.size;
    while (!this.#lives(next)) next = (next + 1) % engine.size;
    if (next === engine.rank) this.#onToken(kind, balance | 0);
    else {
      engine.sendActive(next, Handler.Deadlock, kind, balance >>> 0);
      engine.endpointOf(next).sent--;
    }
  }

  #lives(rank: number): boolean {
    return this.#runtime.engine.endpointOf(rank).error === undefined;
  }

  #isFirst(): boolean {
    let first = 0;
    while (first < this.#runtime.engine.rank && !this.#lives(first)) first++;
    return first === this.#runtime.engine.rank;
  }

  #balance(): number {
    const living = this.#runtime.engine.endpoints.filter(({ error }) => error === undefined);
    return living.reduce((sum, { sent, received }) => (sum + sent - received) | 0, 0);
  }

  #isStuck(): boolean {
    const { engine, calls, activity } = this.#runtime;
    if (this.#quietTicks < TICKS_TO_STICK || activity !== this.#activity || engine.error !== undefined) return false;
    if (engine.calls.length === 0 || calls.withDeadline > 0 || !engine.shortages.isEmpty) return false;
    const isMoving = engine.endpoints.some((peer) =>
      peer.transfers().some(({ kind }) => kind === Kind.Receive || kind === Kind.Rma),
    );
    return !isMoving && (calls.isBlocked || engine.refusal !== undefined || isOnlyOurWaitAlive());
  }
}
