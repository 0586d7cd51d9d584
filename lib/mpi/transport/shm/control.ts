// How the ranks of one host find each other, hand each other memory, wake each other, and learn of each other's end.
//
// Each rank listens on an abstract Unix socket, whose name is on its business card with a random token. To open a channel,
// its sender connects and says hello, with the token and the descriptor of the channel's segment; it needs no answer. The
// same control socket later carries the descriptors of pool regions, and doorbells. The kernel ends it with its process.
//
// A step for which we lack a descriptor or addresses leaves no trace, and the core has it tried again.
import { randomBytes, timingSafeEqual } from 'node:crypto';
import { closeSync, fstatSync, openSync } from 'node:fs';
import { type ControlSockets, core } from '../../../base/core-addon.js';
import { native, RdmaError, toRdmaError } from '../../../base/errors.js';
import { now, Timer, Watcher } from '../../../base/event-loop.js';
import { awaitsReader, ownNamespace, readProc } from '../../../base/limits.js';
import type { Heap } from '../../../memory/heap.js';
import type { Span } from '../../../memory/span.js';
import { ANY, isCount, protocolError } from '../../core/envelope.js';
import { lacksResource, type Shortage, shortageOf } from '../../core/shortages.js';
import { NO_REGION } from '../transport.js';
import { SEGMENT_BYTES, Segment, SharedMemory } from './segment.js';

const VERSION = 5;
const TOKEN_BYTES = 16;
/** Among the sockets that are ready. */
const LISTENER = 0;
/** Once the kernel has refused one descriptor, the others that wait are not offered for this long. */
const REFUSAL_MS = 2;

/** What a rank publishes. Only the launcher's ranks see it, so the token shows that a caller belongs to the job. */
export interface Card {
  readonly name: string;
  readonly pid: number;
  readonly token: Buffer;
  /** A bit for each of the first 512 processors that it may run on. */
  readonly processors: bigint;
  /** The PID namespace in which `pid` holds, or 0 if that is not known. */
  readonly namespace: number;
}

const CARD = new RegExp(
  `^${VERSION}\\.(prereg-[0-9a-f]{24})\\.(\\d{1,9})\\.([0-9a-f]{32})\\.([0-9a-f]{1,128})\\.(\\d{1,15})$`,
);

function ownProcessors(): bigint {
  const mask = /^Cpus_allowed:\s*([0-9a-f,]+)/m.exec(readProc('self', 'status'))?.[1] ?? '0';
  return BigInt.asUintN(512, BigInt(`0x${mask.replaceAll(',', '')}`));
}

export function newCard(): Card {
  const name = `prereg-${randomBytes(12).toString('hex')}`;
  return {
    name,
    pid: process.pid,
    token: randomBytes(TOKEN_BYTES),
    processors: ownProcessors(),
    namespace: ownNamespace('pid'),
  };
}

export function formatCard({ name, pid, token, processors, namespace }: Card): string {
  return [VERSION, name, pid, token.toString('hex'), processors.toString(16), namespace].join('.');
}

export function parseCard(text: string): Card | undefined {
  const [, name, pid, token, processors, namespace] = CARD.exec(text) ?? [];
  if (name === undefined) return undefined;
  return {
    name,
    pid: Number(pid),
    token: Buffer.from(token, 'hex'),
    processors: BigInt(`0x${processors}`),
    namespace: Number(namespace),
  };
}

/** Whether the ranks outnumber the processors that they have between them. */
export function isCrowded(cards: readonly Card[]): boolean {
  const all = cards.reduce((mask, { processors }) => mask | processors, 0n);
  return all !== 0n && cards.length > all.toString(2).replaceAll('0', '').length;
}

/** As a region: the access table of ipc.ts. */
export const TABLE_REGION = -2;

const MESSAGE_BYTES = 8 + TOKEN_BYTES;
const HELLO = 1;
const REGION = 2;
const DOORBELL = Buffer.of(0);

type Message =
  | { kind: 'doorbell' }
  | { kind: 'hello'; rank: number; token: Buffer }
  | { kind: 'region'; region: number; bytes: number };

function messageOf(kind: number, number: number): Buffer {
  const bytes = Buffer.alloc(MESSAGE_BYTES);
  bytes[0] = kind;
  bytes[1] = VERSION;
  bytes.writeInt32LE(number, 4);
  return bytes;
}

export function helloMessage(rank: number, callee: Card): Buffer {
  return messageOf(HELLO, rank).fill(callee.token, 8);
}

export function regionMessage(region: number, size: number): Buffer {
  const bytes = messageOf(REGION, region);
  bytes.writeDoubleLE(size, 8);
  return bytes;
}

/** Returns nothing for one that is not valid. */
export function parseMessage(bytes: Buffer): Message | undefined {
  if (bytes.equals(DOORBELL)) return { kind: 'doorbell' };
  if (bytes.length !== MESSAGE_BYTES || bytes[1] !== VERSION) return undefined;
  const number = bytes.readInt32LE(4);
  if (bytes[0] === HELLO) return { kind: 'hello', rank: number, token: bytes.subarray(8) };
  const size = bytes.readDoubleLE(8);
  const valid = bytes[0] === REGION && isCount(size) && size > 0 && (number >= 0 || number === TABLE_REGION);
  return valid ? { kind: 'region', region: number, bytes: size } : undefined;
}

export function diedError(rank: number): RdmaError {
  return new RdmaError(
    'ERR_RANK_FAILED',
    `Rank ${rank} has died, or has dropped its link to us. Its own output may say why.`,
    { rank },
  );
}

function connectError({ rank, card }: LocalPeer, thrown: unknown): RdmaError {
  const { message, errno, verb } = toRdmaError(thrown);
  return new RdmaError(
    'ERR_RANK_FAILED',
    `Rank ${rank} cannot be reached at the socket @${card.name} (${message}). It has probably died.`,
    { rank, errno, verb },
  );
}

/** Another rank on this host, and the memory that we have of each other. */
export class LocalPeer {
  /** One for each channel. */
  readonly sockets: number[] = [];
  /** The regions of its pool, by their index. */
  readonly regions = new Map<number, SharedMemory>();
  /** Its end has been seen, or it has broken the protocol. Nothing more is sent to it. */
  isEnding = false;
  /** The core has been told, or has told us. */
  isDisconnected = false;
  /** Then it touches nothing of ours. */
  socketsHaveEnded = false;
  hasCalled = false;
  /** Set while we lack the resources to take its next message. */
  stalledBy: RdmaError | undefined = undefined;
  /** The regions for which we have had no addresses so far. */
  readonly unmapped = new Map<number, { fd: number; bytes: number; error: RdmaError }>();
  readonly #given = new Set<number>();

  /** `index` is its place among the host's ranks. */
  constructor(
    readonly plane: ControlPlane,
    readonly rank: number,
    readonly index: number,
    readonly card: Card,
  ) {}

  get hasGone(): boolean {
    if (this.socketsHaveEnded || this.sockets.length > 0) return this.socketsHaveEnded;
    // Once we have closed our ends, no socket can tell.
    try {
      return !process.kill(this.card.pid, 0);
    } catch {
      return true;
    }
  }

  /** Why something that it has sent may not have reached us. A caller that has yet to be heard may be this peer. */
  get shortage(): RdmaError | undefined {
    return this.stalledBy ?? (this.hasCalled ? undefined : this.plane.callerStalledBy);
  }

  /** Why a region that it has shared has no address here, if that is our own lack. */
  lackOf(region: number): RdmaError | undefined {
    return this.unmapped.get(region)?.error ?? this.shortage;
  }

  /** Its other messages must not wait behind a region that may never fit, so we keep a descriptor for a later try. */
  addRegion(region: number, bytes: number, fd: number): void {
    try {
      this.regions.set(region, new SharedMemory(bytes, fd));
    } catch (thrown) {
      if (region === TABLE_REGION || !lacksResource(thrown)) throw thrown;
      const { code, message, errno, verb } = thrown;
      const { rank } = this.plane;
      const error = new RdmaError(code, `Rank ${rank} cannot map rank ${this.rank}'s pool: ${message}`, {
        errno,
        verb,
        rank,
      });
      this.unmapped.set(region, { fd: openSync(`/proc/self/fd/${fd}`, 'r+'), bytes, error });
    }
  }

  closeRegions(): void {
    for (const memory of this.regions.values()) memory.close();
    for (const { fd } of this.unmapped.values()) closeSync(fd);
    this.regions.clear();
    this.unmapped.clear();
  }

  ringDoorbell(): void {
    try {
      if (this.sockets.length > 0) this.plane.native.send(this.sockets[0], DOORBELL);
    } catch (thrown) {
      // A socket that is full wakes its reader anyway.
      const error = toRdmaError(thrown);
      if (!awaitsReader(error.errno)) this.plane.noteShortage(error, this.rank, 'out', () => this.ringDoorbell());
    }
  }

  /** Lets it map the region that the span is in, and returns that region, or NO_REGION if it cannot. */
  share({ extent }: Span): number {
    const { heap } = this.plane;
    if (extent?.owner !== heap || heap.closed) return NO_REGION;
    const { index, length, fd } = extent.region;
    return fd !== undefined && this.give(index, length, fd) === true ? index : NO_REGION;
  }

  /** Gives false if the peer has ended, and an error if we cannot send the descriptor now. */
  give(region: number, bytes: number, fd: number): boolean | RdmaError {
    if (this.#given.has(region)) return true;
    if (this.sockets.length === 0) return false;
    try {
      const sent = this.plane.sendDescriptor(this.sockets[0], regionMessage(region, bytes), fd);
      if (sent) this.#given.add(region);
      return sent;
    } catch (thrown) {
      return toRdmaError(thrown);
    }
  }

  regionOf(region: number): SharedMemory | undefined {
    // A descriptor is sent before the frame that names it, but by another way.
    return this.regions.get(region) ?? this.#awaitedRegion(region);
  }

  #awaitedRegion(region: number): SharedMemory | undefined {
    const kept = this.unmapped.get(region);
    try {
      if (kept !== undefined) {
        this.regions.set(region, new SharedMemory(kept.bytes, kept.fd));
        this.unmapped.delete(region);
        closeSync(kept.fd);
      }
    } catch {
      // It still has its error.
    }
    // One of them may have been the doorbell that was to wake us.
    if (this.plane.readMessages()) this.plane.events.onNews();
    return this.regions.get(region);
  }

  /** Our address for a range of its pool, or 0 if it has shared no such range, or for a `lackOf` it. */
  addressOf(region: number, offset: number, bytes: number): number {
    const memory = region < 0 ? undefined : this.regionOf(region);
    return memory !== undefined && isCount(offset) && offset + bytes <= memory.bytes ? memory.address + offset : 0;
  }
}

/** They may be called in the middle of a frame, so they only take note. */
interface ControlEvents {
  onChannel(peer: LocalPeer, segment: Segment): void;
  onEnding(peer: LocalPeer): void;
  /** There may be something to poll for. */
  wake(): void;
  /** The same, and the rank must not fall asleep before it has polled again. */
  onNews(): void;
  onShortage(shortage: Shortage): void;
  /** No more peers can be heard. */
  onFailure(error: RdmaError): void;
}

export class ControlPlane {
  readonly card: Card = newCard();
  readonly native: ControlSockets;
  readonly peers = new Map<number, LocalPeer>();
  /** The peers that are ending and have yet to be disconnected, with the error if it is known. */
  readonly ending = new Map<LocalPeer, RdmaError | undefined>();
  /** Set while we lack the resources to hear who has called. */
  callerStalledBy: RdmaError | undefined = undefined;
  readonly #peerOfSocket = new Map<number, LocalPeer>();
  readonly #received = Buffer.alloc(MESSAGE_BYTES + 1);
  /** The sockets, or the listener, that have something which we could not take. */
  readonly #stalled = new Set<number>();
  #refusal: { error: RdmaError; until: number } | undefined = undefined;
  #watcher: Watcher | undefined = undefined;
  /** Calls of `whenIdle` that still wait. */
  #waits = 0;
  #closed = false;

  constructor(
    readonly rank: number,
    readonly heap: Heap,
    readonly events: ControlEvents,
  ) {
    this.native = native(() => new (core().ControlSockets)(this.card.name));
  }

  /** Once the peers are known. */
  listen(): void {
    this.#watcher = new Watcher(this.native.fd, () => {
      this.readMessages();
      this.events.wake();
    });
  }

  /** Makes the segment of a channel to the peer, and hands it over. If that fails, the peer is ending, or `retry` follows. */
  call(peer: LocalPeer, retry: () => void): Segment | undefined {
    const { card } = peer;
    let segment: Segment | undefined;
    let socket: number | undefined;
    try {
      this.#requireNoRefusal();
      segment = new Segment();
      socket = this.native.connect(card.name, card.namespace === this.card.namespace ? card.pid : 0);
      if (!this.sendDescriptor(socket, helloMessage(this.rank, card), segment.memory.fd)) throw diedError(peer.rank);
      this.#addSocket(peer, socket);
      segment.memory.closeDescriptor();
      return segment;
    } catch (thrown) {
      const error = toRdmaError(thrown);
      segment?.memory.close();
      if (socket !== undefined) this.native.disconnect(socket);
      if (lacksResource(error)) this.noteShortage(error, peer.rank, 'out', retry);
      else this.markEnding(peer, connectError(peer, error));
      return undefined;
    }
  }

  /** False if the socket has ended. */
  sendDescriptor(socket: number, message: Buffer, fd: number): boolean {
    this.#requireNoRefusal();
    try {
      return this.native.send(socket, message, fd);
    } catch (thrown) {
      const error = toRdmaError(thrown);
      this.#refusal = { error, until: now() + REFUSAL_MS };
      throw error;
    }
  }

  noteShortage(cause: RdmaError, peer: number, direction: Shortage['direction'], retry: () => void): void {
    this.events.onShortage(shortageOf(this.rank, cause, peer, direction, retry));
  }

  markEnding(peer: LocalPeer, error: RdmaError | undefined): void {
    if (peer.isEnding) return;
    peer.isEnding = true;
    this.ending.set(peer, error);
    this.events.onEnding(peer);
  }

  /** Says whether there were any. */
  readMessages(): boolean {
    try {
      const stalled = [...this.#stalled];
      this.#stalled.clear();
      this.callerStalledBy = undefined;
      let sockets = this.native.ready();
      const hasNews = sockets.length > 0;
      if ([...stalled, ...sockets].includes(LISTENER)) {
        this.#accept();
        sockets = [...sockets, ...this.native.ready()];
      }
      for (const socket of new Set([...stalled, ...sockets])) while (socket !== LISTENER && this.#readMessage(socket));
      // A caller may have come between the two looks.
      if (sockets.lastIndexOf(LISTENER) >= 0) this.#accept();
      return hasNews || stalled.length > this.#stalled.size;
    } catch (thrown) {
      this.#watcher?.close();
      this.events.onFailure(toRdmaError(thrown));
      return true;
    }
  }

  /** Calls back once each of the peers has gone, or has been seen not to be reading or writing our memory. */
  whenIdle(peers: readonly LocalPeer[], isBusy: (peer: LocalPeer) => boolean, then: () => void): void {
    let busy = peers;
    const isIdle = (): boolean => {
      busy = busy.filter((peer) => isBusy(peer) && !peer.hasGone);
      return busy.length === 0;
    };
    if (isIdle()) {
      then();
      return;
    }
    this.#waits++;
    const timer = new Timer(() => {
      if (!isIdle()) timer.start(1);
      else {
        this.#waits--;
        then();
        if (this.#closed) this.close();
      }
    }, 'keep alive').start(1);
  }

  /** The peer sees that as our end. */
  closeSockets({ sockets }: LocalPeer): void {
    for (const socket of sockets.splice(0)) {
      this.#stalled.delete(socket);
      this.native.disconnect(socket);
    }
  }

  /** While a peer is reading or writing our memory, only its sockets can tell us of its death, so they stay until then. */
  close(): void {
    this.#closed = true;
    if (this.#waits > 0) return;
    this.#watcher?.close();
    this.native.close();
  }

  #addSocket(peer: LocalPeer, socket: number): void {
    peer.sockets.push(socket);
    this.#peerOfSocket.set(socket, peer);
  }

  #requireNoRefusal(): void {
    if (this.#refusal !== undefined && now() < this.#refusal.until) throw this.#refusal.error;
  }

  #accept(): void {
    try {
      this.native.accept();
    } catch (thrown) {
      this.#stall(LISTENER, toRdmaError(thrown));
    }
  }

  /** It throws an error that is no shortage. */
  #stall(socket: number, error: RdmaError): false {
    if (!lacksResource(error)) throw error;
    const peer = this.#peerOfSocket.get(socket);
    if (peer === undefined) this.callerStalledBy = error;
    else peer.stalledBy = error;
    this.#stalled.add(socket);
    this.noteShortage(error, peer?.rank ?? ANY, 'in', () => {
      // Doorbells may be stuck behind it.
      this.readMessages();
      this.events.onNews();
    });
    return false;
  }

  /** Says whether there may be more. */
  #readMessage(socket: number): boolean {
    let bytes: number;
    try {
      bytes = this.native.peek(socket, this.#received);
    } catch (thrown) {
      return this.#stall(socket, toRdmaError(thrown));
    }
    if (bytes < 0) return false;
    const message = bytes === 0 ? undefined : parseMessage(this.#received.subarray(0, bytes));
    const peer = this.#peerOfSocket.get(socket) ?? this.#admit(socket, message);
    if (peer === undefined || bytes === 0) {
      this.native.consume(socket);
      this.native.disconnect(socket);
      if (peer !== undefined) peer.socketsHaveEnded = true;
      if (peer !== undefined) this.markEnding(peer, undefined);
      return false;
    }
    try {
      if (!peer.isDisconnected) this.#take(peer, message);
    } catch (thrown) {
      const error = toRdmaError(thrown);
      if (lacksResource(error)) return this.#stall(socket, error);
      const { code, message: text, errno, verb } = error;
      this.markEnding(peer, new RdmaError(code, text, { errno, verb, rank: peer.rank }));
    }
    if (peer.sockets.every((each) => !this.#stalled.has(each))) peer.stalledBy = undefined;
    this.native.consume(socket);
    return true;
  }

  /** A caller gets nothing until it has shown the token. */
  #admit(socket: number, message: Message | undefined): LocalPeer | undefined {
    if (message?.kind !== 'hello' || !timingSafeEqual(message.token, this.card.token)) return undefined;
    const peer = this.peers.get(message.rank);
    if (peer === undefined || peer.isDisconnected || peer.hasCalled) return undefined;
    this.#addSocket(peer, socket);
    return peer;
  }

  #take(peer: LocalPeer, message: Message | undefined): void {
    if (message?.kind === 'doorbell') return;
    const { rank, regions } = peer;
    const fd = this.native.receivedFd();
    if (message === undefined) throw protocolError(rank, 'a bad control message');
    if (fd < 0) throw protocolError(rank, 'a control message without its descriptor');
    const least = message.kind === 'hello' ? SEGMENT_BYTES : message.bytes;
    if (fstatSync(fd).size < least) throw protocolError(rank, 'less memory than its control message says');
    if (message.kind === 'hello' ? peer.hasCalled : regions.has(message.region) || peer.unmapped.has(message.region)) {
      throw protocolError(rank, 'a control message twice');
    }
    if (message.kind === 'region') peer.addRegion(message.region, message.bytes, fd);
    else {
      const segment = new Segment(fd);
      peer.hasCalled = true;
      this.events.onChannel(peer, segment);
    }
  }
}
