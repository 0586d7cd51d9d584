import type { ControlSockets } from '../../base/core-addon.js';
import type { RdmaError } from '../../base/errors.js';
import type { Heap } from '../../memory/heap.js';
import type { Span } from '../../memory/span.js';
import { type Inbox, isCount } from '../link.js';
import type { Board } from './board.js';
import type { Card } from './card.js';
import { NO_REGION } from './frames.js';
import { BELL, BOARD_REGION, regionNote } from './notes.js';
import type { SharedMemory } from './shared-memory.js';

/** What a neighbour and its channels need of the link. */
export interface Home {
  readonly rank: number;
  /** Our place among the host's ranks. */
  readonly index: number;
  readonly eagerLimit: number;
  readonly inbox: Inbox;
  readonly heap: Heap;
  readonly board: Board;
  readonly switchboard: ControlSockets;
  /** Handles what has come over the sockets, but for their ends. */
  readNotes(): void;
  disconnect(peer: number, error: RdmaError): void;
  /** Calls back once none of them is at work in our pool. */
  whenIdle(neighbours: readonly Neighbour[], then: () => void): void;
}

/** Another rank on this host, and the memory that we have of each other. */
export class Neighbour {
  /** Its sockets: one for each channel. */
  readonly lines: number[] = [];
  readonly regions = new Map<number, SharedMemory>();
  board: Board | undefined = undefined;
  error: RdmaError | undefined = undefined;
  /** Its sockets have ended, so it touches nothing of ours. */
  gone = false;
  readonly #given = new Set<number>();

  constructor(
    readonly home: Home,
    readonly rank: number,
    readonly index: number,
    readonly card: Card,
  ) {}

  /** Once we have hung up on it, no socket can tell. */
  hasGone(): boolean {
    if (this.gone || this.lines.length > 0) return this.gone;
    try {
      return !process.kill(this.card.pid, 0);
    } catch {
      return true;
    }
  }

  ring(): void {
    if (this.lines.length > 0) this.home.switchboard.send(this.lines[0], BELL);
  }

  /** Lets it map the region that the span is in, and returns that region, or NO_REGION if it cannot. */
  share({ extent }: Span): number {
    const { heap, board } = this.home;
    if (extent?.owner !== heap || heap.closed) return NO_REGION;
    const { index, length, fd } = extent.region;
    const shared = fd !== undefined && this.#give(BOARD_REGION, 0, board.memory.fd) && this.#give(index, length, fd);
    return shared ? index : NO_REGION;
  }

  /** Our address for a range of its pool, or 0 if it has shared no such range. */
  addressOf(region: number, offset: number, bytes: number): number {
    // A descriptor is sent before the frame that names it, but by another way.
    if (!this.regions.has(region) || this.board === undefined) this.home.readNotes();
    const memory = this.board && this.regions.get(region);
    return memory !== undefined && isCount(offset) && offset + bytes <= memory.bytes ? memory.address + offset : 0;
  }

  reject(error: RdmaError): void {
    this.home.disconnect(this.rank, error);
  }

  unmap(): void {
    for (const memory of this.regions.values()) memory.close();
    this.regions.clear();
    this.board?.memory.close();
  }

  #give(region: number, bytes: number, fd: number): boolean {
    if (this.#given.has(region)) return true;
    const sent = this.lines.length > 0 && this.home.switchboard.send(this.lines[0], regionNote(region, bytes), fd);
    if (sent) this.#given.add(region);
    return sent;
  }
}

/** Of a span that `share` has taken. */
export function offsetInRegion({ extent, offset }: Span): number {
  return (extent?.offset ?? 0) + offset;
}
