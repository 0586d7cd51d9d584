// Lets the ranks of one host work on each other's pool arrays where they lie.
//
// Each rank has an access table, which its local peers map. An export is an entry that holds an epoch, and its IPC handle
// names both. A peer raises its busy flag in the table and then checks the epoch; the owner clears the epoch and then
// checks the flags. So once the owner has seen the flags down, nothing more can come.
import type { Span } from '../../../memory/span.js';
import { protocolError } from '../../core/envelope.js';
import { type Attachment, type Export, ipcHandleLength, type Mapping, type TransportCallbacks } from '../transport.js';
import { type ControlPlane, type LocalPeer, NO_REGION, offsetInRegion, TABLE_REGION } from './control.js';
import { SharedMemory, Slots } from './segment.js';

const ENTRIES = 4096;

function busyFlagOf(index: number): number {
  return ENTRIES + index * Slots.Words;
}

class PeerAttachment implements Attachment {
  readonly peer: number;

  constructor(
    readonly owner: LocalPeer,
    readonly table: Int32Array,
    readonly busyFlag: number,
    readonly entry: number,
    readonly epoch: number,
    readonly addresses: readonly number[],
  ) {
    this.peer = owner.rank;
  }

  enter(): boolean {
    const { table, entry, epoch } = this;
    if (this.owner.isDisconnected) return false;
    Atomics.store(table, this.busyFlag, 1);
    return entry >= 0 && entry < ENTRIES && epoch !== 0 && Atomics.load(table, entry) === epoch;
  }

  leave(): void {
    Atomics.store(this.table, this.busyFlag, 0);
  }
}

export class IpcMapping implements Mapping {
  readonly #memory: SharedMemory;
  readonly #table: Int32Array;
  readonly #peerTables = new Map<LocalPeer, Int32Array>();
  readonly #freeEntries: number[] = [];
  #entries = 0;
  #epoch = 0;

  /** `index` is our place among the host's ranks. `connectedPeer` gives a peer with a control socket to it. */
  constructor(
    readonly plane: ControlPlane,
    readonly callbacks: TransportCallbacks,
    readonly index: number,
    readonly connectedPeer: (rank: number) => LocalPeer,
  ) {
    this.#memory = new SharedMemory(4 * busyFlagOf(plane.peers.size + 1));
    this.#table = new Int32Array(this.#memory.createBuffer());
  }

  export(ranks: readonly number[], spans: readonly Span[]): Export {
    const { bytes, fd } = this.#memory;
    const peers = ranks.map(this.connectedPeer);
    const shared = peers.every(
      (peer) =>
        spans.every((span) => span.bytes === 0 || peer.share(span) !== NO_REGION) && peer.give(TABLE_REGION, bytes, fd),
    );
    const entry = shared ? this.#takeEntry() : undefined;
    if (entry === undefined) return { handle: Array(ipcHandleLength(spans.length)).fill(0), revoke: (then) => then() };

    this.#epoch = (this.#epoch % 2 ** 30) + 1;
    const handle = [entry, this.#epoch];
    for (const span of spans) handle.push(span.extent?.region.index ?? 0, offsetInRegion(span));
    Atomics.store(this.#table, entry, this.#epoch);
    const revoke = (then: () => void, allDone: boolean): void => {
      Atomics.store(this.#table, entry, 0);
      this.#freeEntries.push(entry);
      if (allDone) then();
      else this.plane.whenIdle(peers, (peer) => this.isBusy(peer), then);
    };
    return { handle, revoke };
  }

  attach(rank: number, handle: ArrayLike<number>, sizes: readonly number[], start: number): Attachment {
    const peer = this.connectedPeer(rank);
    const addresses = sizes.map((bytes, index) => {
      const at = start + ipcHandleLength(index);
      return bytes === 0 ? 0 : peer.addressOf(handle[at], handle[at + 1], bytes);
    });
    const table = this.#tableOf(peer);
    if (table !== undefined && addresses.every((address, index) => address !== 0 || sizes[index] === 0)) {
      return new PeerAttachment(peer, table, busyFlagOf(this.index), handle[start], handle[start + 1], addresses);
    }
    this.callbacks.failPeer(rank, protocolError(rank, 'a place outside its pool'));
    throw this.callbacks.endpointOf(rank).error;
  }

  isBusy({ index }: LocalPeer): boolean {
    return Atomics.load(this.#table, busyFlagOf(index)) !== 0;
  }

  forget(peer: LocalPeer): void {
    this.#peerTables.delete(peer);
  }

  close(): void {
    this.#memory.close();
  }

  #takeEntry(): number | undefined {
    return this.#freeEntries.pop() ?? (this.#entries < ENTRIES ? this.#entries++ : undefined);
  }

  #tableOf(peer: LocalPeer): Int32Array | undefined {
    if (!this.#peerTables.has(peer)) {
      const memory = peer.regionOf(TABLE_REGION);
      if (memory?.bytes === this.#memory.bytes) this.#peerTables.set(peer, new Int32Array(memory.createBuffer()));
    }
    return this.#peerTables.get(peer);
  }
}
