// Bounds the memory of unexpected messages, by holding their senders back.
//
// A sender is paused once they pass a budget, and resumed when half of it is free. But what a posted receive waits for
// may be behind the messages that nobody wants yet. So a sender that we wait for is paused only while it is draining, which
// means that the program is receiving its backlog, and is resumed when a new wait begins or that backlog stands still.
// At the hard limit every sender is paused, and one that we wait for fails if its backlog then stands still for long.
import { getHeapStatistics } from 'node:v8';
import { RdmaError } from '../../base/errors.js';
import { Timer } from '../../base/event-loop.js';
import { formatSize, GiB, KiB, MiB } from '../../base/size.js';
import { type Endpoint, NOT_DRAINING } from './endpoint.js';
import type { WaitCount } from './request.js';

const BUDGET = 4 * MiB;
/** About what a message's objects take in V8's heap. */
const OVERHEAD = 512;
const MAX_BYTES = 4 * GiB;
/** With its hashed lists, a message takes up to a quarter of this, and a full heap ends the process. */
const MAX_MESSAGES = Math.floor(getHeapStatistics().heap_size_limit / (4 * KiB));
const TICK_MS = 50;
const TICKS_TO_FAIL = 200;

export class FlowControl {
  heldBytes = 0;
  heldMessages = 0;
  readonly #paused = new Set<Endpoint>();
  /** It changes with each wildcard wait. An endpoint whose `drainingAt` equals it is draining. */
  #wildcardEpoch = 0;
  readonly #timer = new Timer(() => this.#tick(), 'background');
  readonly #wildcardWaits: WaitCount;
  readonly #engine: { wake(): void; failPeer(peer: number, error: RdmaError): void };

  constructor(wildcardWaits: WaitCount, engine: { wake(): void; failPeer(peer: number, error: RdmaError): void }) {
    this.#wildcardWaits = wildcardWaits;
    this.#engine = engine;
  }

  /** For a message to ourselves, which cannot be held back. */
  hasRoomFor(bytes: number): boolean {
    return this.heldMessages < MAX_MESSAGES && this.heldBytes + bytes <= MAX_BYTES;
  }

  /** `bytes` are those that are kept here, which an RTS has none of. */
  hold(sender: Endpoint, bytes: number): void {
    this.heldMessages++;
    this.heldBytes += OVERHEAD + bytes;
    if (this.heldBytes <= BUDGET || sender.paused || sender.transport === undefined) return;
    if (this.#isWaitedFor(sender) && sender.drainingAt !== this.#wildcardEpoch && this.hasRoomFor(0)) return;
    sender.paused = true;
    sender.pausedTicks = 0;
    sender.connection?.pause(true);
    this.#paused.add(sender);
    if (!this.#timer.isRunning) this.#timer.start(TICK_MS);
  }

  release(sender: Endpoint, bytes: number): void {
    this.heldMessages--;
    this.heldBytes -= OVERHEAD + bytes;
    sender.drainingAt = this.#wildcardEpoch;
    sender.pausedTicks = 0;
    if (this.#paused.size > 0 && this.heldBytes < BUDGET / 2) for (const each of this.#paused) this.#resume(each);
  }

  /** A request begins to wait for a peer, or with none given, for any. */
  onWait(peer: Endpoint | undefined): void {
    if (peer === undefined) this.#wildcardEpoch = (this.#wildcardEpoch + 1) & 0xfffffff;
    else peer.drainingAt = NOT_DRAINING;
    if (this.#paused.size > 0) this.#resumeForWait(peer);
  }

  stop(): void {
    this.#timer.stop();
  }

  #resumeForWait(peer: Endpoint | undefined): void {
    if (this.hasRoomFor(0)) for (const sender of peer === undefined ? this.#paused : [peer]) this.#resume(sender);
    else if (!this.#timer.isRunning) this.#timer.start(TICK_MS);
  }

  #isWaitedFor(peer: Endpoint): boolean {
    return peer.waits > 0 || this.#wildcardWaits.waits > 0;
  }

  #resume(sender: Endpoint): void {
    if (!this.#paused.delete(sender)) return;
    sender.paused = false;
    sender.connection?.pause(false);
    this.#engine.wake();
  }

  #tick(): void {
    for (const sender of this.#paused) {
      if (sender.error !== undefined || !this.#isWaitedFor(sender)) {
        sender.pausedTicks = 0;
        continue;
      }
      this.#timer.start(TICK_MS);
      // The first tick may come just after a message was received.
      if (++sender.pausedTicks === 1) continue;
      sender.drainingAt = NOT_DRAINING;
      if (this.hasRoomFor(0)) this.#resume(sender);
      else if (sender.pausedTicks > TICKS_TO_FAIL) this.#engine.failPeer(sender.rank, tooManyUnexpected(sender.rank));
    }
  }
}

export function tooManyUnexpected(rank: number): RdmaError {
  return new RdmaError(
    'ERR_TOO_LARGE',
    `Rank ${rank} has sent messages that no receive takes, and such messages have reached the limit of ` +
      `${MAX_MESSAGES}, or of ${formatSize(MAX_BYTES)}. Receive messages in about the order in which they are sent.`,
    { rank },
  );
}
