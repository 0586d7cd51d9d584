import { integer, invalid, knownOptions } from '../base/arguments.js';
import { Deadline, WAIT_OPTIONS, type WaitOptions } from '../base/deadline.js';
import { RdmaError } from '../base/errors.js';
import type { Size } from '../base/size.js';
import { type ArrayType, elementBytesOf, requestedBytes, viewOver } from '../memory/array-types.js';
import type { Pool } from '../memory/pool.js';
import { Span } from '../memory/span.js';
import { notWholeElements, tooLarge, tooManyPending } from './errors.js';
import type { Group } from './group.js';
import type { Job } from './job.js';
import { blankEnvelope, MAX_MESSAGE, MAX_PENDING, MAX_TAG } from './link.js';
import { ANY } from './matcher.js';
import { sendPatiently } from './patient-send.js';
import { SizedReceive, type Status, UserReceive } from './user-receives.js';
import { decode, encode } from './values.js';

/** A send that has a timeout or a signal takes a copy of its buffer. If it is given up, it may still be received. */
export interface SendOptions extends WaitOptions {
  /** With `null`, nothing is sent. */
  to: number | null;
  /** From 0 to 2³¹−1, and 0 if left out. */
  tag?: number;
}

/** Once a receive has matched, it ignores its signal and completes, and its timeout ends the link to the sender. */
export interface RecvOptions<From extends number | null = number> extends WaitOptions {
  /** Any rank if left out. With `null`, nothing is received. */
  from?: From;
  /** Any tag if left out. */
  tag?: number;
}

export interface SendrecvOptions<From extends number | null = number> extends SendOptions, RecvOptions<From> {
  /** The tag to receive, where it is not `tag`. */
  recvTag?: number;
}

const SEND_OPTIONS = ['to', 'tag', ...WAIT_OPTIONS] as const;
const RECV_OPTIONS = ['from', 'tag', ...WAIT_OPTIONS] as const;
const SENDRECV_OPTIONS = ['to', 'from', 'tag', 'recvTag', ...WAIT_OPTIONS] as const;

const SENT = Promise.resolve();
/** A small send is over when `trySend` returns, so one envelope serves them all. */
const outgoing = blankEnvelope();

/** A receive's options, checked. */
interface Wanted {
  readonly peer: number | null;
  readonly tag: number;
  readonly deadline: Deadline | undefined;
}

/** Messages between two ranks. They match in the order of the calls. */
export class PointToPoint {
  readonly rank: number;
  readonly size: number;
  /** Arrays from here travel without a copy. */
  readonly pool: Pool;
  /** @internal */
  readonly job: Job;
  /** @internal */
  readonly group: Group;
  /** @internal Why it is closed. */
  protected closure: RdmaError | undefined = undefined;

  /** @internal */
  constructor(job: Job, group: Group) {
    this.rank = group.rank;
    this.size = group.size;
    this.pool = job.pool;
    this.job = job;
    this.group = group;
  }

  /** The same as `pool.alloc`. */
  alloc(size: Size): Buffer<ArrayBuffer>;
  alloc<T extends ArrayBufferView>(type: ArrayType<T>, count: number): T;
  alloc(typeOrSize: Size | ArrayType<ArrayBufferView>, count?: number): ArrayBufferView {
    return this.pool.alloc(typeOrSize as ArrayType<ArrayBufferView>, count as number);
  }

  /** Resolves once the buffer is the caller's again. For a large message, that is when it has been received. */
  send(buffer: ArrayBufferView, options: SendOptions): Promise<void> {
    try {
      const given = knownOptions('send', options, SEND_OPTIONS);
      this.requireOpen();
      const to = this.#rankOrNull('to', given.to);
      return this.#send(to, tagOf(given, 'tag', 0), Span.of('buffer', buffer), Deadline.of('send', given));
    } catch (thrown) {
      return Promise.reject(thrown);
    }
  }

  /** Receives one message into the start of `buffer`. */
  recv<From extends number | null = number>(
    buffer: ArrayBufferView,
    options?: RecvOptions<From>,
  ): Promise<Status<Source<From>>> {
    return new Promise<Status>((resolve, reject) => {
      const wanted = this.#wanted('recv', knownOptions('recv', options, RECV_OPTIONS), 'tag');
      this.#recv(wanted, Span.of('buffer', buffer), elementBytesOf(buffer), resolve, reject);
    });
  }

  /** Sends and receives at once, as a halo exchange does. It settles only when both have, even if one has failed. */
  async sendrecv<From extends number | null = number>(
    sendBuffer: ArrayBufferView,
    recvBuffer: ArrayBufferView,
    options: SendrecvOptions<From>,
  ): Promise<Status<Source<From>>> {
    const given = knownOptions('sendrecv', options, SENDRECV_OPTIONS);
    const to = this.#rankOrNull('to', given.to);
    const tag = tagOf(given, 'tag', 0);
    const wanted = this.#wanted('sendrecv', given, 'recvTag' in given ? 'recvTag' : 'tag');
    const source = Span.of('sendBuffer', sendBuffer);
    const sink = Span.of('recvBuffer', recvBuffer);
    if (to !== null && wanted.peer !== null && source.overlaps(sink)) {
      throw new RdmaError('ERR_INVALID_ARGUMENT', 'The two buffers of sendrecv overlap. Give each its own memory.');
    }
    const [received, sent] = await Promise.allSettled([
      new Promise<Status>((resolve, reject) => this.#recv(wanted, sink, elementBytesOf(recvBuffer), resolve, reject)),
      this.#send(to, tag, source, wanted.deadline),
    ]);
    if (sent.status === 'rejected') throw sent.reason;
    if (received.status === 'rejected') throw received.reason;
    return received.value;
  }

  /** Waits for a message and describes it, but leaves it for a receive. */
  probe<From extends number | null = number>(options?: RecvOptions<From>): Promise<Status<Source<From>>> {
    return new Promise<Status>((resolve, reject) => {
      const { peer, tag, deadline } = this.#wanted('probe', knownOptions('probe', options, RECV_OPTIONS), 'tag');
      if (peer === null) return resolve(nothing());
      const receive = new UserReceive(this.group, peer, tag, resolve, reject);
      receive.peeks = true;
      receive.start(this.job.engine, deadline);
    });
  }

  /** Receives a message of unknown size into a new array from the pool: a Buffer, unless a type is given. */
  recvNew(options?: RecvOptions<number | null>): Promise<Status & { data: Buffer<ArrayBuffer> }>;
  recvNew<T extends ArrayBufferView>(
    type: ArrayType<T>,
    options?: RecvOptions<number | null>,
  ): Promise<Status & { data: T }>;
  async recvNew(first?: unknown, second?: RecvOptions<number | null>): Promise<Status & { data: ArrayBufferView }> {
    const typed = typeof first === 'function' || second !== undefined;
    const type = (typed ? first : Buffer) as ArrayType<ArrayBufferView>;
    const elementBytes = requestedBytes(type, 1);
    return this.#recvSized('recvNew', typed ? second : (first as RecvOptions), elementBytes, (bytes) => {
      if (bytes % elementBytes !== 0) throw notWholeElements(bytes, elementBytes);
      // The message is already ours, so a full pool must not lose it.
      try {
        return this.pool.allocUnsafe(type, bytes / elementBytes);
      } catch {
        return viewOver(new ArrayBuffer(bytes), type);
      }
    });
  }

  /** Sends any value that `v8.serialize` takes. */
  async sendValue(value: unknown, options: SendOptions): Promise<void> {
    const given = knownOptions('sendValue', options, SEND_OPTIONS);
    this.requireOpen();
    const to = this.#rankOrNull('to', given.to);
    return this.#send(to, tagOf(given, 'tag', 0), Span.of('value', encode(value)), Deadline.of('sendValue', given));
  }

  /** Receives what `sendValue` sent. */
  async recvValue<T = unknown>(options?: RecvOptions<number | null>): Promise<{ value: T; from: number; tag: number }> {
    // Typed arrays in the value are views of this buffer, so it must not be part of a shared slab.
    const { data, from, tag } = await this.#recvSized('recvValue', options, 1, (bytes) =>
      Buffer.allocUnsafeSlow(bytes),
    );
    return { value: (from === null ? undefined : decode(data, from, tag)) as T, from, tag };
  }

  /** Moves transfers on without yielding, from inside a long loop. Their promises settle when the loop yields. */
  progress(): void {
    this.job.engine.progress();
  }

  /** @internal */
  protected requireOpen(): void {
    if (this.closure !== undefined) throw this.closure;
    const { refusal, waits } = this.job.engine;
    if (refusal !== undefined) throw refusal;
    if (waits.total >= MAX_PENDING) throw tooManyPending();
  }

  #rankOrNull(name: string, rank: unknown): number | null {
    if (rank === null || (Number.isInteger(rank) && (rank as number) >= 0 && (rank as number) < this.size)) {
      return rank as number | null;
    }
    throw invalid(name, `a rank from 0 to ${this.size - 1}, or null,`, rank);
  }

  #wanted(caller: string, given: Partial<SendrecvOptions<number | null>>, tagName: 'tag' | 'recvTag'): Wanted {
    this.requireOpen();
    const deadline = Deadline.of(caller, given);
    const tag = tagOf(given, tagName, ANY);
    if (!('from' in given)) return { peer: ANY, tag, deadline };
    const from = this.#rankOrNull('from', given.from);
    return { peer: from === null ? null : this.group.worldRankOf(from), tag, deadline };
  }

  #send(to: number | null, tag: number, span: Span, deadline: Deadline | undefined): Promise<void> {
    if (to === null) return SENT;
    if (span.bytes > MAX_MESSAGE) return Promise.reject(tooLarge(span.bytes));
    outgoing.peer = this.group.worldRankOf(to);
    outgoing.context = this.group.contextOf(to);
    outgoing.tag = tag;
    outgoing.bytes = span.bytes;
    if (this.job.engine.trySend(outgoing, span.base, span.offset)) return SENT;
    if (deadline !== undefined) return sendPatiently(this.job, { ...outgoing }, span, deadline);
    return new Promise((resolve, reject) => {
      span.pin();
      this.job.engine.send({ ...outgoing }, span, (error) => {
        span.unpin();
        if (error === undefined) resolve();
        else reject(error);
      });
    });
  }

  #recv(
    { peer, tag, deadline }: Wanted,
    span: Span,
    elementBytes: number,
    resolve: (status: Status) => void,
    reject: (error: RdmaError) => void,
  ): void {
    if (peer === null) {
      resolve(nothing());
      return;
    }
    const receive = new UserReceive(this.group, peer, tag, resolve, reject);
    receive.span = span;
    receive.elementBytes = elementBytes;
    receive.start(this.job.engine, deadline);
  }

  #recvSized<T extends ArrayBufferView>(
    caller: string,
    options: RecvOptions<number | null> | undefined,
    elementBytes: number,
    allocate: (bytes: number) => T,
  ): Promise<Status & { data: T }> {
    return new Promise((resolve, reject) => {
      const { peer, tag, deadline } = this.#wanted(caller, knownOptions(caller, options, RECV_OPTIONS), 'tag');
      if (peer === null) return resolve({ ...nothing(), data: allocate(0) });
      let data: T;
      const receive = new SizedReceive(this.group, peer, tag, (status) => resolve({ ...status, data }), reject);
      receive.elementBytes = elementBytes;
      receive.allocate = (bytes) => {
        data = allocate(bytes);
        return data;
      };
      receive.start(this.job.engine, deadline);
    });
  }
}

/** A status has a null source only if the receive could have had one. */
export type Source<From> = number | Extract<From, null>;

function nothing(): Status {
  return { from: null as unknown as number, tag: 0, bytes: 0, count: 0 };
}

/** An explicit `undefined` is refused, since it is usually a mistake that would match everything. */
function tagOf(given: Partial<SendrecvOptions<number | null>>, name: 'tag' | 'recvTag', fallback: number): number {
  return name in given ? integer(name, given[name], 0, MAX_TAG) : fallback;
}
