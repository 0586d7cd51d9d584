// The ways to another rank's array: the CPU, where it is mapped, and the NIC. packets.ts has the third.
import { copyBytes } from '../../base/copy.js';
import { core } from '../../base/core-addon.js';
import { RdmaError } from '../../base/errors.js';
import { KiB, MiB } from '../../base/size.js';
import type { Span } from '../../memory/span.js';
import { detachedError } from '../../memory/views.js';
import type { Engine } from '../core/engine.js';
import { Kind, Request } from '../core/request.js';
import type { Attachment, Rma, RmaOperation } from '../transport/transport.js';

export const OPERATIONS = ['put', 'get', 'fetchAdd', 'compareSwap', 'accumulate'] as const;
export type Operation = (typeof OPERATIONS)[number];
export const WORD_BYTES = 8;

/** An access to a window, or one piece of it. */
export interface Step {
  readonly kind: Operation;
  /** In bytes from the start of the target's array. */
  readonly offset: number;
  /** The origin's bytes. An atomic leaves the old value here. */
  readonly span: Span;
  /** Unsigned: what is added or expected, and what is swapped in. Or the codes of an accumulate's operator and element. */
  readonly operand: bigint;
  readonly desired: bigint;
}

/** One way to one rank's array. It trusts its steps to be in range. */
export interface Route {
  /** The most bytes in one step. An access can be cancelled between two steps. */
  stepBytes(hasDeadline: boolean): number;
  /** The request may have ended already. */
  start(step: Step): Request;
}

export function isAtomic(kind: Operation): boolean {
  return kind === 'fetchAdd' || kind === 'compareSwap';
}

/** Whether the origin's bytes go to the target. */
export function sendsData(kind: Operation): boolean {
  return kind === 'put' || kind === 'accumulate';
}

const oldValue = new BigUint64Array(1);

/** Carries a step out with the CPU, on the array that is mapped at `address`. */
export function perform({ kind, offset, span, operand, desired }: Step, address: number): RdmaError | undefined {
  const { fetchAdd, compareSwap, accumulate } = core();
  let copied: boolean;
  if (kind === 'put') copied = copyBytes(address, offset, span.base, span.offset, span.bytes);
  else if (kind === 'get') copied = copyBytes(span.base, span.offset, address, offset, span.bytes);
  else if (kind === 'accumulate') {
    const source = span.address();
    copied = source !== 0;
    if (copied) accumulate(address + offset, source, span.bytes, Number(operand), Number(desired));
  } else {
    const word = address + offset;
    oldValue[0] = kind === 'fetchAdd' ? fetchAdd(word, operand) : compareSwap(word, operand, desired);
    copied = copyBytes(span.base, span.offset, oldValue, 0, WORD_BYTES);
  }
  return copied ? undefined : detachedError();
}

export function closedThereError(rank: number): RdmaError {
  const message = `Rank ${rank} has closed its window. Have all ranks call fence before any of them closes it.`;
  return new RdmaError('ERR_CLOSED', message, { rank });
}

/** To an array that this process has mapped: its own, or a local peer's. */
export class MappedRoute implements Route {
  constructor(readonly carryOut: (step: Step) => RdmaError | undefined) {}

  static through(engine: Engine, attachment: Attachment): MappedRoute {
    const { peer, address } = attachment;
    return new MappedRoute((step) => {
      const error = attachment.enter()
        ? perform(step, address)
        : (engine.endpointOf(peer).error ?? closedThereError(peer));
      attachment.leave();
      return error;
    });
  }

  stepBytes(): number {
    return MiB;
  }

  start(step: Step): Request {
    const request = Request.create(Kind.Wait, 0, 0, 0);
    request.complete(this.carryOut(step));
    return request;
  }
}

/** By RDMA, with the window's own key. */
export class NicRoute implements Route {
  constructor(
    readonly engine: Engine,
    readonly rma: Rma,
    readonly peer: number,
    readonly rkey: number,
    readonly address: number,
  ) {}

  stepBytes(hasDeadline: boolean): number {
    return hasDeadline ? 256 * KiB : 4 * MiB;
  }

  /** A handshake needs both ranks to make progress, and an access must not need its target to. So it comes first. */
  connect(): Request {
    const wait = Request.create(Kind.Wait, this.peer, 0, 0);
    if (this.engine.track(wait)) this.rma.connect(wait);
    return wait;
  }

  start({ kind, offset, span, operand, desired }: Step): Request {
    const request = Request.create(Kind.Rma, this.peer, 0, 0);
    request.bytes = span.bytes;
    request.hold(span);
    const operation = {
      kind: kind as RmaOperation['kind'],
      rkey: this.rkey,
      remoteAddress: this.address + offset,
      operand,
      desired,
    };
    if (this.engine.track(request)) this.rma.post(request, operation);
    return request;
  }
}
