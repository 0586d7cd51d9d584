import type { RdmaError } from '../../base/errors.js';
import type { Engine } from '../engine.js';
import type { Group } from '../group.js';
import { LARGEST_TAG } from '../link.js';
import { type Failure, FailureWatch, sendNotice } from './notices.js';

/** A quarter of all tags. Sequence numbers wrap, so old failures are forgotten this often. */
export const TAGS_PER_ERA = (LARGEST_TAG + 1) / 4;

/**
 * The failed collectives of one communicator. A rank passes each on as soon as it learns of it, whether or not it is in
 * that collective: to the ranks 1, 2, 4 and so on ahead, which is quick, and to the next rank that lives, which is sure.
 */
export class Failures {
  readonly #engine: Engine;
  readonly #group: Group;
  readonly #byTag = new Map<number, Failure>();
  /** The earliest that is lasting. */
  lasting: Failure | undefined = undefined;
  /** The next rank that is not known to have failed, once there is anything to tell it. */
  #successor: number | undefined = undefined;
  #watch: FailureWatch | undefined = undefined;

  constructor(engine: Engine, group: Group) {
    this.#engine = engine;
    this.#group = group;
  }

  /** Why the collective with this tag cannot succeed, if that is known. */
  errorOf(tag: number): RdmaError | undefined {
    if (this.#byTag.size === 0) return undefined;
    return (this.#byTag.get(tag) ?? (this.#endsAll(tag) ? this.lasting : undefined))?.error;
  }

  /** `peers` may be waiting for us, so they are told directly: a rank that has closed passes nothing on. */
  spread(failure: Failure, peers: Set<number> = new Set()): void {
    const { rank, size } = this.#group;
    const { tag } = failure;
    const breaks = failure.lasting && !this.#endsAll(tag);
    const known = this.#byTag.has(tag) && !breaks;
    if (breaks) this.lasting = failure;
    if (!known) {
      this.#byTag.set(tag, failure);
      this.#engine.drop(this.#group.contextOf(rank) + 1, tag);
      if (this.#successor === undefined) this.#findSuccessor();
      else peers.add(this.#successor);
    }
    for (let distance = 2; distance < size; distance *= 2) {
      if (known) peers.delete((rank + distance) % size);
      else peers.add((rank + distance) % size);
    }
    for (const peer of peers) this.#tell(peer, failure);
  }

  /** Forgets the failures that are at least an era behind `tag` and an era ahead of it, so that their tags serve again. */
  forgetFarFrom(tag: number): void {
    for (const failed of this.#byTag.keys()) {
      const age = (tag - failed) & LARGEST_TAG;
      if (age < TAGS_PER_ERA || age >= 3 * TAGS_PER_ERA) continue;
      this.#byTag.delete(failed);
      this.#engine.admit(this.#group.contextOf(this.#group.rank) + 1, failed);
    }
  }

  close(reason: RdmaError): void {
    const watch = this.#watch;
    this.#watch = undefined;
    if (watch !== undefined) this.#engine.cancel(watch, reason);
  }

  #endsAll(tag: number): boolean {
    return this.lasting !== undefined && ((tag - this.lasting.tag) & LARGEST_TAG) < 2 * TAGS_PER_ERA;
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
    for (const failure of this.#byTag.values()) this.#tell(next, failure);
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
