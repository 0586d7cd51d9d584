import { integer, invalid, knownOptions } from '../base/arguments.js';
import { Deadline, WAIT_OPTIONS, type WaitOptions } from '../base/deadline.js';
import { RdmaError, withCallerStack } from '../base/errors.js';
import { rejected, resolved, resolvedVoid, serveIfDue, yielding } from '../base/progress.js';
import { formatSize, type Size } from '../base/size.js';
import { type ArrayType, requestedBytes } from '../memory/array-types.js';
import type { Pool } from '../memory/pool.js';
import { Span } from '../memory/span.js';
import { Block, type MessageBuffer, Packer } from './block.js';
import type { Calls, Status } from './core/calls.js';
import type { Engine } from './core/engine.js';
import { ANY, MAX_MESSAGE, MAX_TAG } from './core/envelope.js';
import type { Group } from './core/group.js';
import type { Context } from './core/matching.js';
import type { Meter, Meters } from './core/meters.js';
import { describeRequest } from './core/pending.js';
import { Kind, type Parent, Request, type Task } from './core/request.js';
import type { Runtime } from './core/runtime.js';
import { ShortPath } from './core/short-path.js';
import { decodeValue, encodeValue } from './serialize.js';

/** A send that is given up goes on from a copy of its buffer, and may still be received. */
export interface SendOptions extends WaitOptions {
  /** The rank that gets the message. With `null`, nothing is sent. */
  to: number | null;
  /** A label by which the receiver can pick the message: from 0 to 2³¹−1, and 0 if left out. */
  tag?: number;
}

export interface ProbeOptions<From extends number | null = number> {
  /** The rank whose message is wanted, or any rank if left out. With `null`, the call ends at once with an empty status. */
  from?: From;
  /** The tag of the message that is wanted, or any tag if left out. */
  tag?: number;
}

/** Once a receive has matched it completes, unless it times out and its sender then gives no sign for a second. */
export interface RecvOptions<From extends number | null = number> extends ProbeOptions<From>, WaitOptions {}

/** `tag` serves both halves. */
export interface SendrecvOptions<From extends number | null = number> extends SendOptions, RecvOptions<From> {
  /** The tag to receive, where it is not the one that is sent. */
  recvTag?: number;
}

/** The options of a call's blocking form. No signal can abort while the thread is blocked. */
export type Blocking<Options> = Omit<Options, 'signal'>;

/** A status has a null source only if the receive could have had one. */
export type Source<From> = number | Extract<From, null>;

const SEND_OPTIONS = ['to', 'tag', ...WAIT_OPTIONS] as const;
const RECV_OPTIONS = ['from', 'tag', ...WAIT_OPTIONS] as const;
const SENDRECV_OPTIONS = ['to', 'from', 'tag', 'recvTag', ...WAIT_OPTIONS] as const;
const SEND_SYNC_OPTIONS = ['to', 'tag', 'timeoutMs'] as const;
const RECV_SYNC_OPTIONS = ['from', 'tag', 'timeoutMs'] as const;
const SENDRECV_SYNC_OPTIONS = ['to', 'from', 'tag', 'recvTag', 'timeoutMs'] as const;

type Given = Partial<SendrecvOptions<number | null>>;

const MAX_POLLS_IN_CALL = 8;
/** For `null` as a rank. */
const PROC_NULL = -2;

/** Messages between two ranks. They match in the order of the calls. */
export class PointToPoint {
  /** This process's number in the communicator, from 0. */
  readonly rank: number;
  /** How many ranks the communicator has. */
  readonly size: number;
  /** Arrays from here travel without a copy. */
  readonly pool: Pool;
  /** @internal */
  readonly runtime: Runtime;
  readonly #group: Group;
  readonly #engine: Engine;
  readonly #calls: Calls;
  readonly #meters: Meters;
  readonly #context: Context;
  readonly #packer: Packer;
  /** By rank, made on first use. */
  readonly #shortPaths: (ShortPath | undefined)[] = [];

  /** @internal */
  constructor(runtime: Runtime, group: Group, context: Context) {
    this.rank = group.rank;
    this.size = group.size;
    this.pool = runtime.pool;
    this.runtime = runtime;
    this.#group = group;
    this.#engine = runtime.engine;
    this.#calls = runtime.calls;
    this.#meters = runtime.meters;
    this.#context = context;
    this.#packer = Packer.of(runtime.pool);
  }

  /** The same as `pool.alloc`. */
  alloc(size: Size): Buffer<ArrayBuffer>;
  alloc<T extends ArrayBufferView>(type: ArrayType<T>, count: number): T;
  alloc(typeOrSize: Size | ArrayType<ArrayBufferView>, count?: number): ArrayBufferView {
    return this.pool.alloc(typeOrSize as ArrayType<ArrayBufferView>, count as number);
  }

  /** Resolves once the buffer is the caller's again. For a large message, that is when it has been received. */
  send(buffer: MessageBuffer, options: SendOptions): Promise<void> {
    try {
      if (isBlock(buffer)) return this.#sendPacked(buffer, options);
      if (this.#trySend(buffer, options)) return resolvedVoid();
      const given = knownOptions('send', options, SEND_OPTIONS);
      const deadline = Deadline.of('send', given);
      const send = this.#send(given, 'buffer', buffer, deadline, this.#meters.send);
      return send === undefined ? resolvedVoid() : this.#calls.promise(send, deadline, this.#meters.send);
    } catch (thrown) {
      return rejected(thrown);
    }
  }

  /** `send`, blocking. Pending calls move on meanwhile, but timers and I/O do not. */
  sendSync(buffer: MessageBuffer, options: Blocking<SendOptions>): void {
    this.#calls.requireMayBlock('sendSync');
    if (isBlock(buffer)) this.#sendPackedSync(buffer, options);
    else if (this.#trySend(buffer, options)) serveIfDue(this.#engine);
    else this.#sendSync(buffer, options);
  }

  /** Receives one message into the start of `buffer`. */
  recv<From extends number | null = number>(
    buffer: MessageBuffer,
    options?: RecvOptions<From>,
  ): Promise<Status<Source<From>>> {
    try {
      if (isBlock(buffer)) return this.#recvPacked(buffer, options);
      const status = this.#tryRecv(buffer, options, false);
      if (status !== undefined) return resolved(status);
      const given = knownOptions('recv', options, RECV_OPTIONS);
      const deadline = Deadline.of('recv', given);
      return this.#calls.promise(this.#recv(given, buffer), deadline, this.#meters.recv);
    } catch (thrown) {
      return rejected(thrown);
    }
  }

  /** `recv`, blocking. */
  recvSync<From extends number | null = number>(
    buffer: MessageBuffer,
    options?: Blocking<RecvOptions<From>>,
  ): Status<Source<From>> {
    if (isBlock(buffer)) return this.#recvPackedSync(buffer, options);
    const status = this.#tryRecv(buffer, options, true);
    if (status === undefined) return this.#recvSync(buffer, options);
    serveIfDue(this.#engine);
    return status;
  }

  /**
   * Sends and receives at once, as a halo exchange does. It settles only when both have, even if one has failed. The two
   * buffers may be the same memory, whose contents the message then replaces.
   */
  sendrecv<From extends number | null = number>(
    sendBuffer: MessageBuffer,
    recvBuffer: MessageBuffer,
    options: SendrecvOptions<From>,
  ): Promise<Status<Source<From>>> {
    try {
      const given = knownOptions('sendrecv', options, SENDRECV_OPTIONS);
      const deadline = Deadline.of('sendrecv', given);
      const outcome = this.#sendrecv(given, sendBuffer, recvBuffer, deadline, false);
      if (outcome === undefined) return this.#sendrecvPacked(given, sendBuffer, recvBuffer, deadline);
      if (outcome instanceof Request) return this.#calls.promise(outcome, deadline, this.#meters.sendrecv);
      return resolved(outcome);
    } catch (thrown) {
      return rejected(thrown);
    }
  }

  /** `sendrecv`, blocking. */
  sendrecvSync<From extends number | null = number>(
    sendBuffer: MessageBuffer,
    recvBuffer: MessageBuffer,
    options: Blocking<SendrecvOptions<From>>,
  ): Status<Source<From>> {
    const given = knownOptions('sendrecvSync', options, SENDRECV_SYNC_OPTIONS);
    const deadline = Deadline.of('sendrecvSync', given);
    this.#calls.requireMayBlock('sendrecvSync');
    const outcome = this.#sendrecv(given, sendBuffer, recvBuffer, deadline, true);
    if (outcome === undefined) return this.#sendrecvPackedSync(sendBuffer, recvBuffer, options);
    if (outcome instanceof Request) return this.#calls.block(outcome, deadline, this.#meters.sendrecv);
    serveIfDue(this.#engine);
    return outcome;
  }

  /** Waits for a message and describes it, but leaves it for a receive. */
  probe<From extends number | null = number>(options?: RecvOptions<From>): Promise<Status<Source<From>>> {
    return yielding(() => this.#match('probe', Kind.Probe, options, 1, undefined));
  }

  /** Describes a message that has arrived, and leaves it for a receive. If there is none, it gives `null` at once. */
  tryProbe<From extends number | null = number>(options?: ProbeOptions<From>): Status<Source<From>> | null {
    const given = knownOptions('tryProbe', options, ['from', 'tag']);
    const peer = this.#sourceOf(given);
    const tag = tagOf(given, ANY);
    this.requireOpen();
    const probe = this.#post(Request.create(Kind.Probe, peer, this.#context.id, tag), 1);
    if (!probe.isDone) this.#engine.progress();
    if (probe.isDone) return this.#calls.block(probe, undefined, this.#meters.probe);
    this.#engine.withdraw(probe, undefined);
    probe.release();
    return null;
  }

  /** Receives a message of unknown size into a new array from the pool: a Buffer, unless a type is given. */
  recvNew(options?: RecvOptions<number | null>): Promise<Status & { data: Buffer<ArrayBuffer> }>;
  recvNew<T extends ArrayBufferView>(
    type: ArrayType<T>,
    options?: RecvOptions<number | null>,
  ): Promise<Status & { data: T }>;
  recvNew(first?: unknown, second?: RecvOptions<number | null>): Promise<Status & { data: ArrayBufferView }> {
    return yielding(async () => {
      const typed = typeof first === 'function' || second !== undefined;
      const type = (typed ? first : Buffer) as ArrayType<ArrayBufferView>;
      const elementBytes = requestedBytes(type, 1);
      return await this.#recvSized('recvNew', typed ? second : (first as RecvOptions), elementBytes, (bytes) => {
        if (bytes % elementBytes !== 0) throw notWholeElements(bytes, elementBytes);
        // The message is already ours, so a full pool must not lose it.
        return this.pool.allocAnywhere(type, bytes / elementBytes);
      });
    });
  }

  /** Sends any value that `v8.serialize` takes. */
  sendValue(value: unknown, options: SendOptions): Promise<void> {
    try {
      const given = knownOptions('sendValue', options, SEND_OPTIONS);
      const encoded = encodeValue(value);
      const deadline = Deadline.of('sendValue', given);
      const send = this.#send(given, 'value', encoded, deadline, this.#meters.sendValue);
      return send === undefined ? resolvedVoid() : this.#calls.promise(send, deadline, this.#meters.sendValue);
    } catch (thrown) {
      return rejected(thrown);
    }
  }

  /** Receives what `sendValue` sent. */
  recvValue<T = unknown>(options?: RecvOptions<number | null>): Promise<{ value: T; from: number; tag: number }> {
    return yielding(async () => {
      const { data, from, tag } = await this.#recvSized('recvValue', options, 1, (bytes) =>
        Buffer.allocUnsafeSlow(bytes),
      );
      return { value: (from === null ? undefined : decode(data, from, tag)) as T, from, tag };
    });
  }

  /** Moves transfers on without yielding, from inside a long loop. Their promises settle when the loop yields. */
  progress(): void {
    this.#engine.progress();
  }

  /** @internal */
  protected requireOpen(): void {
    if (this.#context.closure !== undefined) throw withCallerStack(this.#context.closure);
    this.#calls.requireRoom();
  }

  // These are apart from their callers, which would otherwise allocate room for the closures on every call.

  #sendPacked(part: Block, options: SendOptions): Promise<void> {
    return this.#packer.awaited(part, undefined, (sent) => this.send(sent, options));
  }

  #sendPackedSync(part: Block, options: Blocking<SendOptions>): void {
    this.#packer.blocking(part, undefined, (sent) => this.sendSync(sent, options));
  }

  #recvPacked(part: Block, options: RecvOptions<number | null> | undefined): Promise<Status> {
    return this.#packer.awaited(undefined, part, (_, into) => this.recv(into, options as RecvOptions));
  }

  #recvPackedSync(part: Block, options: Blocking<RecvOptions<number | null>> | undefined): Status {
    return this.#packer.blocking(undefined, part, (_, into) => this.recvSync(into, options as RecvOptions));
  }

  #sendrecvPacked(
    given: Given,
    source: MessageBuffer,
    sink: MessageBuffer,
    deadline: Deadline | undefined,
  ): Promise<Status> {
    return this.#packer.awaited<Status>(source, sink, (sent, into) => {
      const outcome = this.#sendrecv(given, sent, into, deadline, false) as Request | Status;
      return outcome instanceof Request ? this.#calls.promise(outcome, deadline, this.#meters.sendrecv) : outcome;
    });
  }

  #sendrecvPackedSync(source: MessageBuffer, sink: MessageBuffer, options: Given): Status {
    return this.#packer.blocking(source, sink, (sent, into) =>
      this.sendrecvSync(sent, into, options as SendrecvOptions),
    );
  }

  // These two take the short path if the options are plain and valid. Errors in those are left to the general path.

  #trySend(buffer: ArrayBufferView, options: Given): boolean {
    if (typeof options !== 'object' || options === null) return false;
    for (const name in options) if (name !== 'to' && name !== 'tag') return false;
    const path = this.#shortPathTo(options.to);
    const tag = 'tag' in options ? options.tag : 0;
    if (path === undefined || !isTag(tag) || options.timeoutMs !== undefined || options.signal !== undefined)
      return false;
    const span = Span.of('buffer', buffer);
    if (!path.trySend(tag, span)) return false;
    this.#meters.send.count(span.bytes);
    return true;
  }

  #tryRecv(buffer: ArrayBufferView, options: Given | undefined, blocks: boolean): Status | undefined {
    if (typeof options !== 'object' || options === null) return undefined;
    for (const name in options) if (name !== 'from' && name !== 'tag') return undefined;
    const path = this.#shortPathTo(options.from);
    if (path === undefined || options.timeoutMs !== undefined || options.signal !== undefined) return undefined;
    let tag = ANY;
    if ('tag' in options) {
      const given = options.tag;
      if (!isTag(given)) return undefined;
      tag = given;
    }
    const status = path.tryReceive(tag, Span.of('buffer', buffer), blocks);
    if (status !== undefined) this.#meters.recv.count(status.bytes);
    return status;
  }

  #shortPathTo(rank: unknown): ShortPath | undefined {
    if (!isTag(rank) || rank >= this.size) return undefined;
    return this.#shortPaths[rank] ?? this.#addShortPath(rank);
  }

  #addShortPath(rank: number): ShortPath {
    const endpoint = this.#engine.endpointOf(this.#group.worldRankOf(rank));
    const path = new ShortPath(this.#engine, this.#context, endpoint, rank | 0, this.#group.contextOf(rank));
    this.#shortPaths[rank] = path;
    return path;
  }

  #rankOf(name: string, rank: unknown): number {
    if (Number.isInteger(rank) && (rank as number) >= 0 && (rank as number) < this.size) return (rank as number) | 0;
    if (rank === null) return PROC_NULL;
    throw invalid(name, `a rank from 0 to ${this.size - 1}, or null,`, rank);
  }

  /** As a rank of the world. An explicit `undefined` is refused, since it is usually a mistake that matches everything. */
  #sourceOf(given: Given): number {
    if (!('from' in given)) return ANY;
    const from = this.#rankOf('from', given.from);
    return from === PROC_NULL ? from : this.#group.worldRankOf(from);
  }

  /** Returns nothing if the send is over. */
  #send(
    given: Given,
    name: string,
    buffer: ArrayBufferView,
    deadline: Deadline | undefined,
    meter: Meter,
  ): Request | undefined {
    const to = this.#rankOf('to', given.to);
    const tag = tagOf(given, 0);
    const span = Span.of(name, buffer);
    this.requireOpen();
    meter.count(to === PROC_NULL ? 0 : span.bytes);
    return this.#startSend(to, tag, span, deadline);
  }

  #startSend(to: number, tag: number, span: Span, deadline: Deadline | undefined): Request | undefined {
    if (to === PROC_NULL) return undefined;
    const peer = this.#group.worldRankOf(to);
    const context = this.#group.contextOf(to);
    if (this.#engine.trySend(peer, context, tag, span, 0, 0)) return undefined;
    return this.#queueSend(peer, context, tag, span, deadline);
  }

  #queueSend(peer: number, context: number, tag: number, span: Span, deadline: Deadline | undefined): Request {
    if (span.bytes > MAX_MESSAGE) throw tooLarge(span.bytes);
    if (deadline !== undefined) this.runtime.canceller.requireRoomToDetach();
    const send = Request.send(peer, context, tag, span, 0, 0);
    send.revocable = deadline !== undefined;
    this.#engine.send(send);
    return send;
  }

  #sendSync(buffer: ArrayBufferView, options: Blocking<SendOptions>): void {
    const given = knownOptions('sendSync', options, SEND_SYNC_OPTIONS);
    const deadline = Deadline.of('sendSync', given);
    const send = this.#send(given, 'buffer', buffer, deadline, this.#meters.send);
    if (send === undefined) serveIfDue(this.#engine);
    else this.#calls.block(send, deadline, this.#meters.send);
  }

  #recvSync(buffer: ArrayBufferView, options: Blocking<RecvOptions<number | null>> | undefined): Status {
    const given = knownOptions('recvSync', options, RECV_SYNC_OPTIONS);
    const deadline = Deadline.of('recvSync', given);
    this.#calls.requireMayBlock('recvSync');
    return this.#calls.block(this.#recv(given, buffer), deadline, this.#meters.recv);
  }

  #recv(given: Given, buffer: ArrayBufferView): Request {
    const peer = this.#sourceOf(given);
    const tag = tagOf(given, ANY);
    const span = Span.of('buffer', buffer);
    this.requireOpen();
    this.#meters.recv.count(0);
    return this.#receive(peer, tag, span);
  }

  #receive(peer: number, tag: number, span: Span): Request {
    const receive = Request.create(Kind.Receive, peer, this.#context.id, tag);
    receive.hold(span);
    return this.#post(receive, span.elementBytes);
  }

  #post(receive: Request, elementBytes: number): Request {
    if (receive.peer === PROC_NULL) {
      receive.result = { from: null, tag: 0, bytes: 0, count: 0 };
      receive.complete(undefined);
      return receive;
    }
    receive.group = this.#group;
    receive.elementBytes = elementBytes;
    this.#engine.receive(this.#context, receive);
    // A message that has arrived already then costs no microtask.
    for (
      let polls = Math.min(this.#context.posted.length, MAX_POLLS_IN_CALL);
      polls > 0 && !receive.isDone && this.#engine.poll();
    )
      polls--;
    return receive;
  }

  /** Returns nothing, and does nothing, if the call has to be made on copies. */
  #sendrecv(
    given: Given,
    source: MessageBuffer,
    sink: MessageBuffer,
    deadline: Deadline | undefined,
    blocks: boolean,
  ): Request | Status | undefined {
    if (isBlock(source) || isBlock(sink)) return undefined;
    const to = this.#rankOf('to', given.to);
    const peer = this.#sourceOf(given);
    const tag = tagOf(given, 0);
    const recvTag = 'recvTag' in given ? integer('recvTag', given.recvTag, 0, MAX_TAG) : tagOf(given, ANY);
    const sent = Span.of('sendBuffer', source);
    const received = Span.of('recvBuffer', sink);
    this.requireOpen();
    if (to !== PROC_NULL && peer !== PROC_NULL && sent.overlaps(received)) {
      if (sent.bytes === received.bytes && sent.address() === received.address()) return undefined;
      const message =
        'The two buffers of sendrecv partly overlap. Give each its own memory, or pass the same one twice.';
      throw new RdmaError('ERR_INVALID_ARGUMENT', message);
    }
    this.#meters.sendrecv.count(to === PROC_NULL ? 0 : sent.bytes);
    const send = this.#shortPathTo(to)?.trySend(tag, sent) ? undefined : this.#startSend(to, tag, sent, deadline);
    if (send !== undefined) return Exchange.of(this.runtime, send, this.#receive(peer, recvTag, received));
    const path = peer < 0 ? undefined : this.#shortPathTo(this.#group.rankOf(peer));
    const status = path?.tryReceive(recvTag, received, blocks);
    if (status === undefined) return this.#receive(peer, recvTag, received);
    this.#meters.sendrecv.bytes += status.bytes;
    return status;
  }

  /** A probe, or a receive that gets its buffer from `accept`. */
  #match(
    caller: 'probe' | 'recvNew' | 'recvValue',
    kind: Kind,
    options: RecvOptions<number | null> | undefined,
    elementBytes: number,
    accept: Request['accept'],
  ): Promise<Status> {
    const given = knownOptions(caller, options, RECV_OPTIONS);
    const deadline = Deadline.of(caller, given);
    const peer = this.#sourceOf(given);
    const tag = tagOf(given, ANY);
    this.requireOpen();
    const receive = Request.create(kind, peer, this.#context.id, tag);
    receive.accept = accept;
    this.#meters[caller].count(0);
    return this.#calls.promise(this.#post(receive, elementBytes), deadline, this.#meters[caller]);
  }

  async #recvSized<T extends ArrayBufferView>(
    caller: 'recvNew' | 'recvValue',
    options: RecvOptions<number | null> | undefined,
    elementBytes: number,
    allocate: (bytes: number) => T,
  ): Promise<Status & { data: T }> {
    let data: T | undefined;
    const status = await this.#match(caller, Kind.Receive, options, elementBytes, ({ bytes }) => {
      data = allocate(bytes);
      return Span.of('buffer', data);
    });
    return { ...status, data: data ?? allocate(0) };
  }
}

/** A sendrecv whose send has to wait. It ends when both halves have, with the send's error if both have one. */
class Exchange implements Task, Parent {
  readonly #request: Request = Request.compound(this);
  #error: RdmaError | undefined = undefined;

  private constructor(
    readonly runtime: Runtime,
    private send: Request | undefined,
    private receive: Request | undefined,
  ) {}

  static of(runtime: Runtime, send: Request, receive: Request): Request {
    const exchange = new Exchange(runtime, send, receive);
    send.reportTo(exchange);
    receive.reportTo(exchange);
    return exchange.#request;
  }

  cancel(error: RdmaError): void {
    if (this.receive !== undefined) this.runtime.canceller.cancel(this.receive, error);
    if (this.send !== undefined) this.runtime.canceller.cancel(this.send, error);
  }

  describe(): string {
    return [this.receive, this.send].flatMap((half) => (half === undefined ? [] : describeRequest(half))).join('; ');
  }

  onChildDone(child: Request): void {
    const request = this.#request;
    if (child === this.send) {
      this.send = undefined;
      this.#error = child.error ?? this.#error;
    } else {
      this.receive = undefined;
      this.#error ??= child.error;
      request.takeEnvelope(child);
      request.group = child.group;
      request.elementBytes = child.elementBytes;
      request.result = child.result;
    }
    if (this.send === undefined && this.receive === undefined) request.complete(this.#error);
  }
}

function isBlock(buffer: MessageBuffer): buffer is Block {
  return !ArrayBuffer.isView(buffer) && Block.is(buffer);
}

/** Whether it is an integer from 0 to MAX_TAG. */
function isTag(value: unknown): value is number {
  return typeof value === 'number' && (value & MAX_TAG) === value;
}

/** An explicit `undefined` is refused, since it is usually a mistake that would match everything. */
function tagOf(given: Given, fallback: number): number {
  return 'tag' in given ? integer('tag', given.tag, 0, MAX_TAG) : fallback;
}

function decode(data: Buffer, from: number, tag: number): unknown {
  try {
    return decodeValue(data);
  } catch (cause) {
    throw new RdmaError(
      'ERR_INVALID_ARGUMENT',
      `The message from rank ${from} with tag ${tag} is not a value. Pair recvValue with sendValue, and recv with send.`,
      { cause },
    );
  }
}

function tooLarge(bytes: number): RdmaError {
  const limit = formatSize(MAX_MESSAGE);
  return new RdmaError('ERR_TOO_LARGE', `A message has at most ${limit}, not ${formatSize(bytes)}. Send it in parts.`);
}

function notWholeElements(bytes: number, elementBytes: number): RdmaError {
  return new RdmaError(
    'ERR_INVALID_ARGUMENT',
    `The message has ${bytes} bytes, which is no whole number of ${elementBytes}-byte elements, so it was dropped. ` +
      'Receive with the type that was sent.',
  );
}
