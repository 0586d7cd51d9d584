// How a collective that has failed on one rank fails on the others.
//
// The collectives of a communicator are numbered, and the number is their tag. A rank that learns of a failed one passes
// the error on at once, whether or not it is in that collective: to the ranks 1, 2, 4 and so on ahead, which is quick, and
// to the next rank that lives, which is sure. If that rank then dies, its successor is told everything again. Each rank
// drops the messages with the failed tag, so that their senders do not wait. The death of a member revokes the
// communicator: every collective from that tag on fails.
import { type ErrorCode, RdmaError } from '../../base/errors.js';
import { Handler } from '../core/active-messages.js';
import type { Engine } from '../core/engine.js';
import { isCount, MAX_TAG } from '../core/envelope.js';
import type { Group } from '../core/group.js';
import type { Context } from '../core/matching.js';

const MAX_CHARACTERS = 600;
/** JSON takes at most six bytes for a character. */
const MAX_PAYLOAD = 6 * MAX_CHARACTERS + 128;
/** A quarter of all tags. Tags wrap, so old errors are forgotten at least this often. */
const TAGS_PER_ERA = 1 << 29;
/** A rank that is a little behind may still fail a collective that we have ended, and others may need to hear of it. */
const KEPT_TAGS = 256;

export interface CollectiveError {
  readonly tag: number;
  readonly error: RdmaError;
  /** A member has failed, so every later collective fails too. */
  readonly revokes: boolean;
}

/** `from` is the sender's rank in the world. */
type Listener = (failed: CollectiveError, from: number) => void;

function encode({ error, revokes }: CollectiveError): Buffer {
  return Buffer.from(JSON.stringify([error.code, error.message.slice(0, MAX_CHARACTERS), error.rank ?? null, revokes]));
}

function decode(tag: number, payload: Buffer, size: number): CollectiveError | undefined {
  try {
    const [code, message, rank, revokes] = JSON.parse(payload.toString()) as unknown[];
    if (typeof code !== 'string' || !/^ERR_[A-Z_]{1,40}$/.test(code) || typeof message !== 'string') return undefined;
    if (tag > MAX_TAG || (rank !== null && !isCount(rank, size - 1)) || typeof revokes !== 'boolean') return undefined;
    return { tag, revokes, error: new RdmaError(code as ErrorCode, message, { rank: rank ?? undefined }) };
  } catch {
    return undefined;
  }
}

/** Takes each collective error that arrives to its communicator, which it knows by our context for its collectives. */
export class ErrorDispatcher {
  readonly #listeners = new Map<number, Listener>();
  /** For communicators that other ranks have finished making, and we have not. */
  readonly #unexpected = new Map<number, Parameters<Listener>[]>();

  constructor(engine: Engine) {
    engine.activeMessages.register(Handler.CollectiveError, MAX_PAYLOAD, ({ peer, first, second, payload }) => {
      const failed = decode(second, payload, engine.size);
      if (failed === undefined) return 'a malformed error of a collective';
      this.#listeners.get(first)?.(failed, peer);
      this.#unexpected.get(first)?.push([failed, peer]);
      return undefined;
    });
  }

  /** Keeps a context's errors until `add` or `delete`. */
  expect(context: number): void {
    this.#unexpected.set(context, []);
  }

  add(context: number, listener: Listener): void {
    this.#listeners.set(context, listener);
    for (const [failed, from] of this.#unexpected.get(context) ?? []) listener(failed, from);
    this.#unexpected.delete(context);
  }

  delete(context: number): void {
    this.#listeners.delete(context);
    this.#unexpected.delete(context);
  }
}

function isAtOrAfter(tag: number, mark: number): boolean {
  return ((tag - mark) & MAX_TAG) < 2 * TAGS_PER_ERA;
}

/** The failed collectives of one communicator. */
export class CollectiveErrors {
  readonly #engine: Engine;
  readonly #group: Group;
  readonly #context: Context;
  readonly #byTag = new Map<number, CollectiveError>();
  readonly #listeners = new Map<number, (error: RdmaError) => void>();
  /** The tags before this one are forgotten, and whatever still comes for them is dropped. */
  #horizon = 0;
  #sizeToForgetAt = 2 * KEPT_TAGS;
  /** The earliest that revokes the communicator. */
  revocation: CollectiveError | undefined = undefined;
  /** The next rank that is not known to have failed, once there is anything to tell it. */
  #successor: number | undefined = undefined;

  constructor(engine: Engine, group: Group, context: Context) {
    this.#engine = engine;
    this.#group = group;
    this.#context = context;
    context.isUnwanted = (tag) => (this.#byTag.size > 0 && this.#byTag.has(tag)) || !isAtOrAfter(tag, this.#horizon);
  }

  /** Why the collective with this tag cannot succeed, if that is known. */
  errorOf(tag: number): RdmaError | undefined {
    if (this.#byTag.size === 0 && this.revocation === undefined) return undefined;
    return (this.#byTag.get(tag) ?? (this.#isRevokedAt(tag) ? this.revocation : undefined))?.error;
  }

  get hasListeners(): boolean {
    return this.#listeners.size > 0;
  }

  /** Hears that a collective has failed on any rank, even if it has succeeded here. The result ends that. */
  listen(tag: number, listener: (error: RdmaError) => void): () => void {
    this.#listeners.set(tag, listener);
    return () => {
      if (this.#listeners.get(tag) === listener) this.#listeners.delete(tag);
    };
  }

  /** `peers` may be waiting for us, so they are told directly: a rank that has closed passes nothing on. */
  spread(failed: CollectiveError, peers: Set<number> = new Set()): void {
    const { rank, size } = this.#group;
    const { tag } = failed;
    const revokes = failed.revokes && !this.#isRevokedAt(tag);
    const known = !revokes && (this.#byTag.has(tag) || !isAtOrAfter(tag, this.#horizon));
    if (revokes) this.revocation = failed;
    if (!known) {
      this.#byTag.set(tag, failed);
      this.#engine.drop(this.#context, tag);
      if (this.#successor === undefined || !this.#lives(this.#successor)) this.#findSuccessor();
      else peers.add(this.#successor);
    }
    for (let distance = 2; distance < size; distance *= 2) {
      if (known) peers.delete((rank + distance) % size);
      else peers.add((rank + distance) % size);
    }
    for (const peer of peers) this.#tell(peer, failed);
    if (!known) this.#listeners.get(tag)?.(failed.error);
  }

  /** After a member's end, since an error can be lost with the rank that was to pass it on. */
  checkSuccessor(): void {
    if (this.#successor !== undefined && !this.#lives(this.#successor)) this.#findSuccessor();
  }

  /** Whether it is time for `forgetBefore`, as the collective with this tag starts. */
  isDueToForget(tag: number): boolean {
    return (tag & (TAGS_PER_ERA - 1)) === 0 || this.#byTag.size >= this.#sizeToForgetAt;
  }

  /** Every collective before `oldest` has ended here. Forgetting them bounds our memory, and lets their tags serve again. */
  forgetBefore(oldest: number): void {
    const horizon = (oldest - KEPT_TAGS) & MAX_TAG;
    this.#horizon = horizon;
    for (const byTag of [this.#byTag, this.#listeners]) {
      for (const tag of byTag.keys()) if (!isAtOrAfter(tag, horizon)) byTag.delete(tag);
    }
    this.#sizeToForgetAt = 2 * Math.max(KEPT_TAGS, this.#byTag.size);
  }

  #isRevokedAt(tag: number): boolean {
    return this.revocation !== undefined && isAtOrAfter(tag, this.revocation.tag);
  }

  #lives(member: number): boolean {
    const group = this.#group;
    return member === group.rank || this.#engine.endpointOf(group.worldRankOf(member)).error === undefined;
  }

  #findSuccessor(): void {
    let next = this.#successor ?? this.#group.rank;
    do next = (next + 1) % this.#group.size;
    while (!this.#lives(next));
    this.#successor = next;
    for (const failed of new Set([this.revocation, ...this.#byTag.values()])) {
      if (failed !== undefined) this.#tell(next, failed);
    }
  }

  /** A rank that is closing tells nobody: its peers learn that from failure/finalize.ts, with its rank. */
  #tell(member: number, failed: CollectiveError): void {
    const group = this.#group;
    if (member === group.rank || this.#engine.refusal !== undefined) return;
    const peer = group.worldRankOf(member);
    this.#engine.sendActive(peer, Handler.CollectiveError, group.contextOf(member) + 1, failed.tag, encode(failed));
  }
}
