import type { RdmaError } from '../../base/errors.js';
import type { Engine } from '../engine.js';
import type { Group } from '../group.js';
import { MAX_TAG } from '../link.js';
import { type Failure, FailureWatch, sendNotice } from './notices.js';

/** A quarter of all tags. Sequence numbers wrap, so old failures are forgotten at least this often. */
const TAGS_PER_ERA = (MAX_TAG + 1) / 4;
/** A rank that is a little behind may still fail a collective that we have ended, and others may need to hear of it. */
const KEPT_TAGS = 256;

function isAtOrAfter(tag: number, mark: number): boolean {
  return ((tag - mark) & MAX_TAG) < 2 * TAGS_PER_ERA;
}

/**
 * The failed collectives of one communicator. A rank passes each on as soon as it learns of it, whether or not it is in
 * that collective: to the ranks 1, 2, 4 and so on ahead, which is quick, and to the next rank that lives, which is sure.
 */
export class Failures {
  readonly #engine: Engine;
  readonly #group: Group;
  readonly #byTag = new Map<number, Failure>();
  readonly #listeners = new Map<number, (error: RdmaError) => void>();
  /** The tags before this one are forgotten, and whatever still comes for them is dropped. */
  #horizon = 0;
  #sizeToForgetAt = 2 * KEPT_TAGS;
  /** The earliest that is lasting. */
  lasting: Failure | undefined = undefined;
  /** The next rank that is not known to have failed, once there is anything to tell it. */
  #successor: number | undefined = undefined;
  #watch: FailureWatch | undefined = undefined;

  constructor(engine: Engine, group: Group) {
    this.#engine = engine;
    this.#group = group;
    engine.dropLater(this.#context, (tag) => this.#byTag.has(tag) || !isAtOrAfter(tag, this.#horizon));
  }

  get #context(): number {
    return this.#group.contextOf(this.#group.rank) + 1;
  }

  /** Why the collective with this tag cannot succeed, if that is known. */
  errorOf(tag: number): RdmaError | undefined {
    if (this.#byTag.size === 0 && this.lasting === undefined) return undefined;
    return (this.#byTag.get(tag) ?? (this.#endsAll(tag) ? this.lasting : undefined))?.error;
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
  spread(failure: Failure, peers: Set<number> = new Set()): void {
    const { rank, size } = this.#group;
    const { tag } = failure;
    const breaks = failure.lasting && !this.#endsAll(tag);
    const known = !breaks && (this.#byTag.has(tag) || !isAtOrAfter(tag, this.#horizon));
    if (breaks) this.lasting = failure;
    if (!known) {
      this.#byTag.set(tag, failure);
      this.#engine.drop(this.#context, tag);
      if (this.#successor === undefined) this.#findSuccessor();
      else peers.add(this.#successor);
    }
    for (let distance = 2; distance < size; distance *= 2) {
      if (known) peers.delete((rank + distance) % size);
      else peers.add((rank + distance) % size);
    }
    for (const peer of peers) this.#tell(peer, failure);
    if (!known) this.#listeners.get(tag)?.(failure.error);
  }

  /** Whether it is time for `forgetBefore`, as the collective with this tag starts. */
  isDueToForget(tag: number): boolean {
    return tag % TAGS_PER_ERA === 0 || this.#byTag.size >= this.#sizeToForgetAt;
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

  close(reason: RdmaError): void {
    const watch = this.#watch;
    this.#watch = undefined;
    if (watch !== undefined) this.#engine.cancel(watch, reason);
  }

  #endsAll(tag: number): boolean {
    return this.lasting !== undefined && isAtOrAfter(tag, this.lasting.tag);
  }

  /** A notice can be lost with a rank that dies, so each new successor is told of every failure. */
  #findSuccessor(): void {
    const engine = this.#engine;
    const group = this.#group;
    let next = this.#successor ?? group.rank;
    do next = (next + 1) % group.size;
    while (next !== group.rank && engine.failures.has(group.worldRankOf(next)));
    this.#successor = next;
    if (next === group.rank || engine.refusal !== undefined) return;
    for (const failure of new Set([this.lasting, ...this.#byTag.values()])) {
      if (failure !== undefined) this.#tell(next, failure);
    }
    const watch = new FailureWatch(engine, group.worldRankOf(next), () =>
      engine.defer(() => {
        if (this.#watch === watch) this.#findSuccessor();
      }),
    );
    this.#watch = watch;
    engine.receive(watch);
  }

  #tell(peer: number, failure: Failure): void {
    const group = this.#group;
    if (peer === group.rank) return;
    sendNotice(this.#engine, group.worldRankOf(peer), { ...failure, context: group.contextOf(peer) + 1 });
  }
}
