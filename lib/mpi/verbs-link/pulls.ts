// The receiver's half of a rendezvous.
import type { RdmaError } from '../../base/errors.js';
import type { Span } from '../../memory/span.js';
import type { Mr } from '../../verbs/mr.js';
import type { MrRef } from '../../verbs/registrar.js';
import type { Done, Offer } from '../link.js';
import type { Allowance } from './allowance.js';
import { withdrawnError } from './errors.js';
import { FINISH, type Frame, NO_WINDOW, WANT, WITHDRAW } from './frames.js';
import type { Control } from './outbox.js';
import type { Rdma } from './wire.js';

/** What pulls and reaches need of their connection. */
export interface Carrier {
  readonly copiesByPointer: boolean;
  readonly failure: RdmaError | undefined;
  tell(control: Control): void;
  carry(rdma: Rdma): void;
}

interface Pull {
  readonly id: number;
  readonly into: Span;
  readonly done: Done;
  /** The bytes that have arrived. */
  progress: number;
  /** The open window: its key, the address of the next byte, and what is left of it. With none left, we have asked. */
  rkey: number;
  address: number;
  windowBytes: number;
  lease: MrRef | undefined;
}

/** The large messages that we are reading from one peer. */
export class Pulls {
  readonly #active = new Map<number, Pull>();
  /** The ids of the offers that are not answered in full. */
  readonly #ids = new Set<number>();
  readonly #carrier: Carrier;
  readonly #allowance: Allowance;

  constructor(carrier: Carrier, allowance: Allowance) {
    this.#carrier = carrier;
    this.#allowance = allowance;
  }

  /** Returns nothing if the frame repeats the id of an open offer. */
  toOffer(frame: Frame): Offer | undefined {
    const { peer, context, tag, bytes, signature, count, id, rkey, address, windowBytes } = frame;
    if (this.#ids.has(id)) return undefined;
    this.#ids.add(id);
    const pull = (into: Span, done: Done): void =>
      this.#begin({ id, into, done, progress: 0, rkey, address, windowBytes, lease: undefined });
    return { peer, context, tag, bytes, signature, count, pull, decline: () => this.#finish(id, 0) };
  }

  /** Handles a WINDOW or a WITHDRAW. Returns what is wrong with it, if anything is. */
  receive(frame: Frame): string | undefined {
    const pull = this.#active.get(frame.id);
    if (pull?.windowBytes !== 0 || frame.bytes !== pull.progress) return 'a window that nobody asked for';
    if (frame.kind === WITHDRAW) {
      this.#active.delete(pull.id);
      this.#ids.delete(pull.id);
      pull.done(withdrawnError(frame.peer));
      return undefined;
    }
    if (frame.windowBytes === 0 || frame.windowBytes > pull.into.bytes - pull.progress) return 'a window out of range';
    pull.rkey = frame.rkey;
    pull.address = frame.address;
    pull.windowBytes = frame.windowBytes;
    this.#advance(pull);
    return undefined;
  }

  uses(key: Mr): boolean {
    return [...this.#active.values()].some(({ lease }) => lease?.key === key);
  }

  /** Only once the queue pair is destroyed. */
  abandon(error: RdmaError): void {
    const all = [...this.#active.values()];
    this.#active.clear();
    this.#ids.clear();
    for (const { lease } of all) if (lease !== undefined) this.#allowance.release(lease, 0);
    for (const { done } of all) done(error);
  }

  #begin(pull: Pull): void {
    if (this.#carrier.failure !== undefined) {
      pull.done(this.#carrier.failure);
      return;
    }
    this.#active.set(pull.id, pull);
    this.#advance(pull);
  }

  #advance(pull: Pull): void {
    const { id, into, progress, windowBytes } = pull;
    if (progress === into.bytes) this.#end(pull);
    else if (windowBytes === 0) this.#carrier.tell({ kind: WANT, id, bytes: progress, ...NO_WINDOW });
    else {
      this.#allowance.claim({
        span: into.slice(progress, windowBytes),
        byPointer: this.#carrier.copiesByPointer,
        isVoid: () => !this.#active.has(id),
        grant: (lease) => this.#read(pull, lease),
        refuse: (error) => this.#end(pull, error),
      });
    }
  }

  #read(pull: Pull, lease: MrRef): void {
    const { address, bytes, key } = lease;
    const finish = (): void => {
      pull.lease = undefined;
      pull.progress += bytes;
      pull.address += bytes;
      pull.windowBytes -= bytes;
      const error = this.#allowance.release(lease, bytes);
      if (error === undefined) this.#advance(pull);
      else this.#end(pull, error);
      this.#allowance.serve();
    };
    pull.lease = lease;
    const { lkey } = key as Mr;
    this.#carrier.carry({ address, lkey, remoteAddress: pull.address, rkey: pull.rkey, remaining: bytes, finish });
  }

  #end(pull: Pull, error?: RdmaError): void {
    if (!this.#active.delete(pull.id)) return;
    this.#finish(pull.id, pull.progress);
    pull.done(error);
  }

  #finish(id: number, bytes: number): void {
    if (this.#ids.delete(id)) this.#carrier.tell({ kind: FINISH, id, bytes, ...NO_WINDOW });
  }
}
