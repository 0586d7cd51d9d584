// The active messages of windows. They carry the accesses to an array that we cannot map and have no NIC for, which its
// owner then carries out, and the news that a rank has closed its window. A packet is a header, and then the bytes of a
// put, an accumulate or an answer.
import { copyBytes } from '../../base/copy.js';
import { KiB } from '../../base/size.js';
import { Span } from '../../memory/span.js';
import { detachedError } from '../../memory/views.js';
import { Handler } from '../core/active-messages.js';
import type { Engine } from '../core/engine.js';
import { isCount } from '../core/envelope.js';
import { Kind, Request } from '../core/request.js';
import type { Exposure } from './exposure.js';
import {
  closedThereError,
  isAtomic,
  OPERATIONS,
  type Operation,
  type Route,
  type Step,
  sendsData,
  WORD_BYTES,
} from './routes.js';

export const HEADER_BYTES = 56;
export const MAX_DATA_BYTES = 256 * KiB;

/** The first five ask for a step. `'closed'` says that the sender has closed the window. */
const TYPES = [...OPERATIONS, 'answer', 'refusal', 'closed'] as const;

export interface Packet {
  readonly type: (typeof TYPES)[number];
  /** The receiver's number for the window. */
  readonly window: number;
  /** Pairs a request with its answer. With `'closed'`, it is how many fences the sender has entered. */
  readonly serial: number;
  readonly offset: number;
  readonly bytes: number;
  readonly operand: bigint;
  readonly desired: bigint;
}

function dataBytes(type: Packet['type'], bytes: number): number {
  return type === 'answer' || sendsData(type as Operation) ? bytes : 0;
}

/** The caller fills in the data. */
export function writePacket(packet: Partial<Packet> & Pick<Packet, 'type' | 'serial'>): Buffer {
  const { type, window = 0, serial, offset = 0, bytes = 0, operand = 0n, desired = 0n } = packet;
  const buffer = Buffer.allocUnsafe(HEADER_BYTES + dataBytes(type, bytes));
  for (const [i, field] of [TYPES.indexOf(type), window, serial, offset, bytes].entries()) {
    buffer.writeDoubleLE(field, 8 * i);
  }
  buffer.writeBigUInt64LE(operand, 40);
  buffer.writeBigUInt64LE(desired, 48);
  return buffer;
}

/** Returns nothing if it is malformed. */
export function parsePacket(buffer: Buffer): Packet | undefined {
  if (buffer.length < HEADER_BYTES) return undefined;
  const fields = [0, 8, 16, 24, 32].map((at) => buffer.readDoubleLE(at));
  if (!fields.every((field) => isCount(field))) return undefined;
  const [code, window, serial, offset, bytes] = fields;
  const type = TYPES.at(code);
  if (type === undefined || bytes > MAX_DATA_BYTES) return undefined;
  if (buffer.length !== HEADER_BYTES + dataBytes(type, bytes)) return undefined;
  if (isAtomic(type as Operation) && bytes !== WORD_BYTES) return undefined;
  const [operand, desired] = [buffer.readBigUInt64LE(40), buffer.readBigUInt64LE(48)];
  return { type, window, serial, offset, bytes, operand, desired };
}

/** A window, as packets reach it. */
export interface PacketTarget {
  readonly exposure: Exposure;
  isMember(peer: number): boolean;
  closedAt(peer: number, fences: number): void;
}

/** What a wait for an answer keeps. Its handle is the packet's serial. */
export class PendingOperation {
  constructor(
    readonly answerBytes: number,
    /** Where the answer goes, while it is wanted. */
    public into: Span | undefined,
  ) {}
}

export class RmaHandler {
  /** `targets` are by our number for each window. */
  constructor(
    readonly engine: Engine,
    readonly targets: ReadonlyMap<number, PacketTarget>,
  ) {
    engine.activeMessages.register(Handler.Window, HEADER_BYTES + MAX_DATA_BYTES, ({ peer, payload }) => {
      const packet = parsePacket(payload);
      return packet && this.#handle(peer, packet, payload) ? undefined : 'a malformed message about a window';
    });
  }

  routeTo(peer: number, window: number): Route {
    return { stepBytes: () => MAX_DATA_BYTES, start: (step) => this.#request(peer, window, step) };
  }

  announceClosed(peer: number, window: number, fences: number): void {
    this.#send(peer, writePacket({ type: 'closed', window, serial: fences }));
  }

  #send(peer: number, packet: Buffer): void {
    this.engine.sendActive(peer, Handler.Window, 0, 0, packet);
  }

  #request(peer: number, window: number, { kind, offset, span, operand, desired }: Step): Request {
    const { bytes } = span;
    const wait = Request.create(Kind.Wait, peer, 0, 0);
    wait.transfer = new PendingOperation(sendsData(kind) ? 0 : bytes, span);
    if (!this.engine.track(wait)) return wait;
    const packet = writePacket({ type: kind, window, serial: wait.handle, offset, bytes, operand, desired });
    if (!sendsData(kind) || copyBytes(packet, HEADER_BYTES, span.base, span.offset, bytes)) this.#send(peer, packet);
    else this.engine.endpointOf(peer).finish(wait, detachedError());
    return wait;
  }

  /** Returns whether the packet made sense. */
  #handle(peer: number, packet: Packet, buffer: Buffer): boolean {
    const { type, serial } = packet;
    if (type === 'answer' || type === 'refusal') return this.#takeAnswer(peer, packet, buffer);
    const target = this.targets.get(packet.window);
    if (target?.isMember(peer) === false) return false;
    if (type === 'closed') target?.closedAt(peer, serial);
    else if (target === undefined) this.#send(peer, writePacket({ type: 'refusal', serial }));
    else return this.#serve(peer, target.exposure, type, packet, buffer);
    return true;
  }

  #serve(peer: number, exposure: Exposure, kind: Operation, packet: Packet, buffer: Buffer): boolean {
    const { serial, offset, bytes, operand, desired } = packet;
    const answer = writePacket({ type: 'answer', serial, bytes: sendsData(kind) ? 0 : bytes });
    const span = new Span(sendsData(kind) ? buffer : answer, HEADER_BYTES, bytes, undefined);
    const step = { kind, offset, span, operand, desired };
    if (!exposure.admits(step)) return false;
    exposure.perform(step);
    this.#send(peer, answer);
    return true;
  }

  #takeAnswer(peer: number, { type, serial, bytes }: Packet, buffer: Buffer): boolean {
    const endpoint = this.engine.endpointOf(peer);
    // A peer that has failed since it answered has nothing in flight any more.
    if (endpoint.error !== undefined) return true;
    const wait = endpoint.find(serial);
    const pending = wait?.transfer;
    if (wait === undefined || !(pending instanceof PendingOperation)) return false;
    if (type === 'answer' && bytes !== pending.answerBytes) return false;
    const { into } = pending;
    if (type === 'refusal') endpoint.finish(wait, closedThereError(peer));
    else {
      const copied = into === undefined || copyBytes(into.base, into.offset, buffer, HEADER_BYTES, bytes);
      endpoint.finish(wait, copied ? undefined : detachedError());
    }
    return true;
  }
}
