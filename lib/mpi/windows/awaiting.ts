// How the waits of windows are counted, and given up.

import type { Deadline, WaitOptions } from '../../base/deadline.js';
import type { RdmaError } from '../../base/errors.js';
import type { Engine } from '../engine.js';
import { WINDOW_CONTEXT } from '../group.js';
import { describePending } from '../pending.js';

/** Until the returned function is called, Node stays alive, the peer is probed, and timeouts list the wait. */
export function awaitPeer(engine: Engine, peer: number, bytes: number, outgoing: boolean): () => void {
  return engine.track({ peer, context: WINDOW_CONTEXT, tag: 0, bytes, signature: 0, count: 0 }, outgoing);
}

/** One call that waits for several things in turn, under one timeout. */
export class Errand {
  /** Why it was given up. */
  reason: RdmaError | undefined = undefined;
  readonly end: () => void;
  #onGiveUp: (() => void)[] = [];

  constructor(engine: Engine, deadline: Deadline | undefined) {
    const pending = (): string => describePending(engine);
    this.end = deadline?.watch(pending, (reason) => this.giveUp(reason)) ?? (() => {});
  }

  giveUp(reason: RdmaError): void {
    this.reason ??= reason;
    for (const listener of this.#onGiveUp.splice(0)) listener();
  }

  /** Rejects as soon as the errand is given up, and leaves the work to go on. */
  race<T>(work: Promise<T>): Promise<T> {
    return new Promise((resolve, reject) => {
      this.#whenGivenUp(() => reject(this.reason));
      work.then(resolve, reject);
    });
  }

  /** Starts the collective even if the errand has been given up, since that is how the other ranks hear of it. */
  async collective<T>(start: (options: WaitOptions) => Promise<T>): Promise<T> {
    const controller = new AbortController();
    const work = start({ signal: controller.signal });
    this.#whenGivenUp(() => controller.abort(this.reason));
    try {
      return await work;
    } catch (thrown) {
      throw this.reason ?? thrown;
    }
  }

  #whenGivenUp(listener: () => void): void {
    if (this.reason === undefined) this.#onGiveUp.push(listener);
    else listener();
  }
}
