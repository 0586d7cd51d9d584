// Lets the ranks of one host work on each other's pool arrays where they lie.
//
// Each rank has an access table, which its local peers map. An export is an entry that holds an epoch, and its IPC handle
// names both. A peer raises its busy flag in the table and then checks the epoch; the owner clears the epoch and then
// checks the flags. So once the owner has seen the flags down, nothing more can come. The memory of the rank's collectives
// follows the table.
import { roundUp } from '../../../base/size.js';
import type { Span } from '../../../memory/span.js';
import { protocolError } from '../../core/envelope.js';
import { release } from '../frame-buffer.js';
import {
  type Attachment,
  COLLECTIVE_MEMORY_BYTES,
  type Export,
  IPC_HANDLE_LENGTH,
  type MappedPeer,
  type Mapping,
  NO_REGION,
  offsetInRegion,
  type SharedFrames,
  type TransportCallbacks,
} from '../transport.js';
import type { Sender } from './channel.js';
import { type ControlPlane, type LocalPeer, TABLE_REGION } from './control.js';
import { At, SharedMemory, Slots } from './segment.js';

const ENTRIES = 4096;
const PAGE = 4096;

/** Flags that different ranks write are two cache lines apart: lines are fetched in pairs. */
function busyFlagOf(index: number): number {
  return ENTRIES + 2 * index * Slots.Words;
}

/** One rank's access table, and the memory of its collectives. */
class Table implements SharedFrames {
  readonly words: Int32Array;
  readonly address: number;
  readonly bytes: Uint8Array;

  constructor(memory: SharedMemory) {
    const buffer = memory.createBuffer();
    const start = memory.bytes - COLLECTIVE_MEMORY_BYTES;
    this.words = new Int32Array(buffer, 0, start / 4);
    this.address = memory.address + start;
    this.bytes = new Uint8Array(buffer, start);
  }
}

/** A peer with a control socket to it, unless it is ending or we lack the resources for one so far. */
interface Link {
  readonly peer: LocalPeer;
  readonly sender: Sender | undefined;
  onOpen: (() => void) | undefined;
}

class IpcPeer implements MappedPeer {
  table: Table | undefined = undefined;
  readonly local: LocalPeer;
  /** Set once it has our table. Holding it keeps its segment mapped. */
  sender: Sender | undefined = undefined;
  asleepFlag = 0;

  constructor(
    readonly link: Link,
    readonly busyFlag: number,
    readonly own: SharedMemory,
  ) {
    this.local = link.peer;
    link.onOpen = () => this.giveTable();
  }

  giveTable(): void {
    const { local, own } = this;
    const { sender } = this.link;
    if (sender === undefined || local.isEnding) return;
    const given = local.give(TABLE_REGION, own.bytes, own.fd);
    if (given === false) local.plane.markEnding(local, undefined);
    else if (given !== true) local.plane.noteShortage(given, local.rank, 'out', () => this.giveTable());
    else {
      this.sender = sender;
      this.asleepFlag = sender.segment.frames.address + 4 * At.ReceiverAsleep;
      local.plane.events.onNews();
    }
  }

  findTable(): Table | undefined {
    if (this.table !== undefined || this.local.isDisconnected) return this.table;
    const memory = this.local.regionOf(TABLE_REGION);
    if (memory?.bytes === this.own.bytes) this.table = new Table(memory);
    return this.table;
  }

  collectiveMemory(): Table | undefined {
    return this.sender === undefined && !this.local.isEnding ? undefined : this.findTable();
  }

  share(span: Span): number {
    return this.local.share(span);
  }

  addressOf(region: number, offset: number, bytes: number): number {
    const address = this.local.addressOf(region, offset, bytes);
    const lack = address === 0 ? this.local.lackOf(region) : undefined;
    if (lack !== undefined) throw lack;
    return address;
  }

  enter(): boolean {
    if (this.local.isDisconnected) return false;
    Atomics.store((this.table as Table).words, this.busyFlag, 1);
    return true;
  }

  leave(): void {
    release((this.table as Table).words, this.busyFlag, 0);
  }

  wake(): void {
    this.sender?.wakeReceiver();
  }
}

export class IpcMapping implements Mapping {
  readonly collectiveMemory: Table;
  readonly #memory: SharedMemory;
  readonly #peers = new Map<number, IpcPeer>();
  readonly #freeEntries: number[] = [];
  #entries = 0;
  #epoch = 0;

  /** `index` is our place among the host's ranks. */
  constructor(
    readonly plane: ControlPlane,
    readonly callbacks: TransportCallbacks,
    readonly index: number,
    readonly isCrowded: boolean,
    readonly connect: (rank: number) => Link,
  ) {
    this.#memory = new SharedMemory(roundUp(4 * busyFlagOf(plane.peers.size + 1), PAGE) + COLLECTIVE_MEMORY_BYTES);
    this.collectiveMemory = new Table(this.#memory);
  }

  export(ranks: readonly number[], span: Span): Export {
    const { words } = this.collectiveMemory;
    const peers = ranks.map((rank) => this.peerOf(rank));
    const shared = peers.every(
      (peer) => peer.sender !== undefined && (span.bytes === 0 || peer.share(span) !== NO_REGION),
    );
    const entry = shared ? this.#takeEntry() : undefined;
    if (entry === undefined) return { handle: Array(IPC_HANDLE_LENGTH).fill(0), revoke: (then) => then() };

    this.#epoch = (this.#epoch % 2 ** 30) + 1;
    Atomics.store(words, entry, this.#epoch);
    const revoke = (then: () => void): void => {
      Atomics.store(words, entry, 0);
      this.#freeEntries.push(entry);
      this.whenIdle(ranks, then);
    };
    return { handle: [entry, this.#epoch, span.extent?.region.index ?? 0, offsetInRegion(span)], revoke };
  }

  attach(rank: number, handle: ArrayLike<number>, bytes: number): Attachment {
    const [entry, epoch, region, offset] = Array.from(handle);
    const peer = this.peerOf(rank);
    const address = bytes === 0 ? 0 : peer.addressOf(region, offset, bytes);
    const words = peer.findTable()?.words;
    if (words === undefined && peer.local.shortage !== undefined) throw peer.local.shortage;
    if (words !== undefined && entry < ENTRIES && (address !== 0 || bytes === 0)) {
      const enter = (): boolean => peer.enter() && Atomics.load(words, entry) === epoch;
      return { peer: rank, address, enter, leave: () => peer.leave() };
    }
    this.callbacks.failPeer(rank, protocolError(rank, 'a place outside its pool'));
    throw this.callbacks.endpointOf(rank).error;
  }

  peerOf(rank: number): IpcPeer {
    let peer = this.#peers.get(rank);
    if (peer === undefined) {
      peer = new IpcPeer(this.connect(rank), busyFlagOf(this.index), this.#memory);
      peer.giveTable();
      if (!peer.local.isDisconnected) this.#peers.set(rank, peer);
    }
    return peer;
  }

  whenIdle(ranks: readonly number[], then: () => void): void {
    const peers = ranks.map((rank) => this.plane.peers.get(rank) as LocalPeer);
    this.plane.whenIdle(peers, (peer) => this.isBusy(peer), then);
  }

  isBusy({ index }: LocalPeer): boolean {
    return Atomics.load(this.collectiveMemory.words, busyFlagOf(index)) !== 0;
  }

  forget({ rank }: LocalPeer): void {
    this.#peers.delete(rank);
  }

  close(): void {
    this.#memory.close();
  }

  #takeEntry(): number | undefined {
    return this.#freeEntries.pop() ?? (this.#entries < ENTRIES ? this.#entries++ : undefined);
  }
}
