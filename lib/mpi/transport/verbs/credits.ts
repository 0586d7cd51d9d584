// Flow control. A credit stands for a receive buffer that is posted, so no frame ever finds the receiver not ready.
//
// Each frame costs its sender one credit. The receiver owes it back once it has handled the frame, and returns what it
// owes in the header of its next frame of any kind. With nothing else to say, it sends a CREDIT frame once it owes
// more than half a window.
//
// Messages (EAGER and RTS) and control frames have separate credits. A receiver pauses a sender by withholding those for
// messages. Those for control frames are never withheld, so a rendezvous that has matched always goes on.
//
// All connections share one receive queue, in which each is promised only a small window, so that idle ones pin little.
// A sender with a backlog says so, and the receiver doubles its window with a loan from a reserve that all share. At
// each review, a sender repays the loans that it has not needed since the last, and a receiver takes back those that it
// has at hand. On a device without shared receive queues, each connection has a small reserve of its own.
import { type Flow, isControl } from './frames.js';

/** The messages that a peer can always have under way. */
export const MESSAGE_WINDOW = 4;
/** The same for control frames. These credits are never withheld. */
export const CONTROL_WINDOW = 4;
/** How far borrowing can widen the window for messages, with any peer. */
const MAX_WINDOW = 128;
/** Control credits are worth a frame of their own from here on. At 1, such frames would answer each other for ever. */
const CONTROL_BATCH = 2;

/** The posted buffers that no connection is promised. */
export interface Reserve {
  spare: number;
  /** How far it lets one window grow. */
  readonly maxWindow: number;
}

/** One end of a connection: what it may send, and what it has promised. */
export class Credits {
  /** While set, the peer gets no credits for messages. */
  paused = false;
  readonly #reserve: Reserve;
  #messages = MESSAGE_WINDOW;
  #controls = CONTROL_WINDOW;
  #toRepay = 0;
  #pressed = false;
  /** The peer's window. All of it that we do not owe is with the peer, or on the wire. */
  #window = MESSAGE_WINDOW;
  #owed = 0;
  #owedControls = 0;

  constructor(reserve: Reserve) {
    this.#reserve = reserve;
  }

  /** What the peer has of our reserve. */
  get borrowed(): number {
    return this.#window - MESSAGE_WINDOW;
  }

  /** Whether borrowed credits lie idle at this end. */
  get needsReview(): boolean {
    return this.#messages > MESSAGE_WINDOW || (this.#owed > 0 && this.borrowed > 0);
  }

  get maySendMessage(): boolean {
    return this.#messages > 0;
  }

  /** The last credit goes only to a frame that returns some, so the two ends never both run out. */
  get maySendControl(): boolean {
    return this.#controls > (this.#owedControls > 0 ? 0 : 1);
  }

  /** Whether the peer should hear from us even if we have nothing else to say. */
  get frameIsDue(): boolean {
    return this.#owedControls >= CONTROL_BATCH || this.#toRepay > 0 || (!this.paused && 2 * this.#owed > this.#window);
  }

  /** Pays for a frame, and fills in its `flow`. `more` says whether messages wait behind it. */
  spend(kind: number, more: boolean, flow: Flow): void {
    if (isControl(kind)) this.#controls--;
    else this.#messages--;
    flow.backlog = !isControl(kind) && (this.#messages === 0 || more);
    flow.controlCredits = this.#owedControls;
    flow.credits = this.paused ? 0 : this.#owed;
    flow.repaid = this.#toRepay;
    this.#pressed ||= flow.backlog;
    this.#owed -= flow.credits;
    this.#owedControls = 0;
    this.#toRepay = 0;
  }

  /** Accounts for a frame whose buffer is replaced already. Returns what is wrong with it, if anything is. */
  receive(kind: number, flow: Flow): string | undefined {
    const control = isControl(kind);
    const held = this.#window - this.#owed - (control ? 0 : 1);
    if (held < 0 || (control && this.#owedControls === CONTROL_WINDOW)) return 'a frame without a credit';
    if (flow.repaid > Math.min(held, this.borrowed)) return 'credits that it had not borrowed';
    if (this.#messages + flow.credits > MAX_WINDOW || this.#controls + flow.controlCredits > CONTROL_WINDOW) {
      return 'too many credits';
    }
    this.#messages += flow.credits;
    this.#controls += flow.controlCredits;
    if (control) this.#owedControls++;
    else this.#owed++;
    if (flow.repaid > 0) this.#resize(-flow.repaid);
    else if (flow.backlog && !this.paused) this.#lend();
    return undefined;
  }

  /** Called at intervals. Takes back what we lent and have at hand, and repays what we have not needed lately. */
  review(): void {
    const recalled = Math.min(this.#owed, this.borrowed);
    this.#owed -= recalled;
    this.#resize(-recalled);
    if (!this.#pressed && this.#messages > MESSAGE_WINDOW) {
      this.#toRepay += this.#messages - MESSAGE_WINDOW;
      this.#messages = MESSAGE_WINDOW;
    }
    this.#pressed = false;
  }

  #lend(): void {
    const { maxWindow, spare } = this.#reserve;
    const loan = Math.min(this.#window, maxWindow - this.#window, spare);
    this.#resize(loan);
    this.#owed += loan;
  }

  #resize(change: number): void {
    this.#window += change;
    this.#reserve.spare -= change;
  }
}
