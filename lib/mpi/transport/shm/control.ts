// How the ranks of one host find each other, hand each other memory, wake each other, and learn of each other's end.
//
// Each rank listens on an abstract Unix socket, whose name is on its business card with a random token. To open a channel,
// its sender connects and says hello, with the token and the descriptor of the channel's segment; it needs no answer. The
// same control socket later carries the descriptors of pool regions, and doorbells. The kernel ends it with its process.
import { randomBytes, timingSafeEqual } from 'node:crypto';
import { fstatSync, readFileSync } from 'node:fs';
import { type ControlSockets, core } from '../../../base/core-addon.js';
import { native, RdmaError, toRdmaError } from '../../../base/errors.js';
import { Timer, Watcher } from '../../../base/event-loop.js';
import type { Heap } from '../../../memory/heap.js';
import type { Span } from '../../../memory/span.js';
import { isCount, protocolError } from '../../core/envelope.js';
import { NO_REGION } from '../transport.js';
import { SEGMENT_BYTES, Segment, SharedMemory } from './segment.js';

const VERSION = 3;
const TOKEN_BYTES = 16;

/** What a rank publishes. Only the launcher's ranks see it, so the token shows that a caller belongs to the job. */
export interface Card {
  readonly name: string;
  readonly pid: number;
  readonly token: Buffer;
  /** A bit for each of the first 512 processors that it may run on. */
  readonly processors: bigint;
}

const CARD = new RegExp(`^${VERSION}\\.(prereg-[0-9a-f]{24})\\.(\\d{1,9})\\.([0-9a-f]{32})\\.([0-9a-f]{1,128})$`);

function ownProcessors(): bigint {
  try {
    const mask = /^Cpus_allowed:\s*(\S+)/m.exec(readFileSync('/proc/self/status', 'latin1'))?.[1] ?? '0';
    return BigInt.asUintN(512, BigInt(`0x${mask.replaceAll(',', '')}`));
  } catch {
    return 0n;
  }
}

export function newCard(): Card {
  const name = `prereg-${randomBytes(12).toString('hex')}`;
  return { name, pid: process.pid, token: randomBytes(TOKEN_BYTES), processors: ownProcessors() };
}

export function formatCard({ name, pid, token, processors }: Card): string {
  return [VERSION, name, pid, token.toString('hex'), processors.toString(16)].join('.');
}

export function parseCard(text: string): Card | undefined {
  const [, name, pid, token, processors] = CARD.exec(text) ?? [];
  if (name === undefined) return undefined;
  return { name, pid: Number(pid), token: Buffer.from(token, 'hex'), processors: BigInt(`0x${processors}`) };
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
    `Rank ${rank} cannot be reached at the socket @${card.name} (${message}). It has died, or else it runs as another ` +
      "user or in another network namespace, and then needs the transport 'verbs'.",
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

  ringDoorbell(): void {
    if (this.sockets.length > 0) this.plane.native.send(this.sockets[0], DOORBELL);
  }

  /** Lets it map the region that the span is in, and returns that region, or NO_REGION if it cannot. */
  share({ extent }: Span): number {
    const { heap } = this.plane;
    if (extent?.owner !== heap || heap.closed) return NO_REGION;
    const { index, length, fd } = extent.region;
    return fd !== undefined && this.give(index, length, fd) ? index : NO_REGION;
  }

  give(region: number, bytes: number, fd: number): boolean {
    if (this.#given.has(region)) return true;
    const sent = this.sockets.length > 0 && this.plane.native.send(this.sockets[0], regionMessage(region, bytes), fd);
    if (sent) this.#given.add(region);
    return sent;
  }

  regionOf(region: number): SharedMemory | undefined {
    // A descriptor is sent before the frame that names it, but by another way.
    return this.regions.get(region) ?? this.#awaitedRegion(region);
  }

  #awaitedRegion(region: number): SharedMemory | undefined {
    // One of them may have been the doorbell that was to wake us.
    if (this.plane.readMessages()) this.plane.events.onNews();
    return this.regions.get(region);
  }

  /** Our address for a range of its pool, or 0 if it has shared no such range. */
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
  /** No more peers can be heard. */
  onFailure(error: RdmaError): void;
}

export class ControlPlane {
  readonly card: Card = newCard();
  readonly native: ControlSockets;
  readonly peers = new Map<number, LocalPeer>();
  /** The peers that are ending and have yet to be disconnected, with the error if it is known. */
  readonly ending = new Map<LocalPeer, RdmaError | undefined>();
  readonly #peerOfSocket = new Map<number, LocalPeer>();
  readonly #received = Buffer.alloc(MESSAGE_BYTES + 1);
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

  /** Makes the segment of a channel to the peer, and hands it over. If that fails, the peer is ending. */
  call(peer: LocalPeer): Segment | undefined {
    const { card } = peer;
    let segment: Segment | undefined;
    try {
      segment = new Segment();
      const socket = this.native.connect(card.name, card.pid);
      this.#addSocket(peer, socket);
      if (!this.native.send(socket, helloMessage(this.rank, card), segment.memory.fd)) throw diedError(peer.rank);
      segment.memory.closeDescriptor();
      return segment;
    } catch (thrown) {
      segment?.memory.close();
      this.markEnding(peer, connectError(peer, thrown));
      return undefined;
    }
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
      const sockets = this.native.ready();
      for (const socket of sockets) while (this.#readMessage(socket));
      return sockets.length > 0;
    } catch (thrown) {
      // Out of descriptors, so a caller waits that we cannot even name.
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
    for (const socket of sockets.splice(0)) this.native.disconnect(socket);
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

  /** Says whether there may be more. */
  #readMessage(socket: number): boolean {
    const bytes = this.native.receive(socket, this.#received);
    if (bytes < 0) return false;
    const message = bytes === 0 ? undefined : parseMessage(this.#received.subarray(0, bytes));
    const peer = this.#peerOfSocket.get(socket) ?? this.#admit(socket, message);
    if (peer === undefined || bytes === 0) {
      this.native.disconnect(socket);
      if (peer !== undefined) peer.socketsHaveEnded = true;
      if (peer !== undefined) this.markEnding(peer, undefined);
      return false;
    }
    try {
      if (!peer.isDisconnected) this.#take(peer, message);
    } catch (thrown) {
      const { code, message: text, errno, verb } = toRdmaError(thrown);
      this.markEnding(peer, new RdmaError(code, text, { errno, verb, rank: peer.rank }));
    }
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
    if (fd < 0) throw new RdmaError('ERR_SYSTEM', `A descriptor from rank ${rank} was lost. Raise \`ulimit -n\`.`);
    const least = message.kind === 'hello' ? SEGMENT_BYTES : message.bytes;
    if (fstatSync(fd).size < least) throw protocolError(rank, 'less memory than its control message says');
    if (message.kind === 'hello' ? peer.hasCalled : regions.has(message.region)) {
      throw protocolError(rank, 'a control message twice');
    }
    if (message.kind === 'region') regions.set(message.region, new SharedMemory(message.bytes, fd));
    else {
      peer.hasCalled = true;
      this.events.onChannel(peer, new Segment(fd));
    }
  }
}
