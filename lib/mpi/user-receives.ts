// The receives behind `recv`, `probe` and `recvNew`.

import type { Deadline } from '../base/deadline.js';
import { RdmaError } from '../base/errors.js';
import { EMPTY_SPAN, Span } from '../memory/span.js';
import type { Engine } from './engine.js';
import { cutOffError } from './errors.js';
import type { Group } from './group.js';
import type { Envelope } from './link.js';
import { ANY } from './matcher.js';
import { describePending } from './pending.js';
import { Receive } from './receive.js';

/** What a receive found. From `null`, it is `{ from: null, tag: 0, bytes: 0, count: 0 }`. */
export interface Status<From extends number | null = number> {
  from: From;
  tag: number;
  bytes: number;
  /** In elements of the array, or in bytes where there is none. */
  count: number;
}

/** A receive that a promise stands for. As it is, it fills the span that it was given. */
export class UserReceive extends Receive {
  span: Span = EMPTY_SPAN;
  elementBytes = 1;
  /** Once it has matched. */
  protected sender = ANY;
  #timeout: RdmaError | undefined = undefined;
  #stopListening: (() => void) | undefined = undefined;

  constructor(
    readonly group: Group,
    peer: number,
    tag: number,
    readonly resolve: (status: Status) => void,
    readonly reject: (error: RdmaError) => void,
  ) {
    super(peer, group.contextOf(group.rank), tag);
  }

  start(engine: Engine, deadline: Deadline | undefined): void {
    if (deadline !== undefined) this.#watch(engine, deadline);
    this.span.pin();
    engine.receive(this);
  }

  override minds(peer: number): boolean {
    return this.group.rankOf(peer) >= 0;
  }

  accept({ peer, tag, bytes }: Envelope): Span {
    this.sender = peer;
    if (bytes <= this.span.bytes) return this.span;
    throw new RdmaError(
      'ERR_TRUNCATED',
      `The message from rank ${this.group.rankOf(peer)} with tag ${tag} has ${bytes} bytes, but the receive buffer ` +
        `only ${this.span.bytes}, so it was dropped. Use a larger buffer, or probe or recvNew if the size is unknown.`,
      { rank: peer },
    );
  }

  complete({ peer, tag, bytes }: Envelope): void {
    this.#end();
    this.resolve({ from: this.group.rankOf(peer), tag, bytes, count: Math.floor(bytes / this.elementBytes) });
  }

  fail(error: RdmaError): void {
    this.#end();
    this.reject(this.#timeout ?? error);
  }

  /** Apart from `start`, which would otherwise allocate room for these closures on every receive. */
  #watch(engine: Engine, deadline: Deadline): void {
    this.#stopListening = deadline.watch(
      () => describePending(engine),
      (error) => this.#giveUp(engine, error),
    );
  }

  /** A signal lets a matched transfer complete. A timeout can stop it only together with its link. */
  #giveUp(engine: Engine, error: RdmaError): void {
    if (engine.cancel(this, error) || error.code !== 'ERR_TIMEOUT') return;
    this.#timeout = error;
    engine.linkTo(this.sender)?.disconnect(this.sender, cutOffError(this.sender, error));
  }

  #end(): void {
    this.span.unpin();
    this.#stopListening?.();
  }
}

/** Allocates its buffer once the size is known. */
export class SizedReceive extends UserReceive {
  allocate: (bytes: number) => ArrayBufferView = Buffer.allocUnsafe;

  override accept({ peer, bytes }: Envelope): Span {
    this.sender = peer;
    this.span = Span.of('buffer', this.allocate(bytes));
    this.span.pin();
    return this.span;
  }
}
