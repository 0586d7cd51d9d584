// The memory of one channel, which carries messages one way and their FINs back, and the rings in it.
import { type AddressRange, core } from '../../../base/core-addon.js';
import { native } from '../../../base/errors.js';
import { roundUp } from '../../../base/size.js';
import { acquire, FrameBuffer } from '../frame-buffer.js';

/** Places in a segment, in words. Flags that different ranks write are two cache lines apart: lines are fetched in pairs. */
export const enum At {
  /** The slots of each ring that its reader has given back. */
  MessagesRead = 0,
  FinsRead = 32,
  ReceiverAsleep = 64,
  SenderAsleep = 96,

  /** An Ending. Either end sets it before it lets go of any buffer. */
  Ended = 128,
  /** How many sends the sender has revoked. */
  Epoch = 129,

  // The transfer that the receiver is at. channel.ts says how they are used.
  Unclaimed = 160,
  Pushed = 161,
  PushLimit = 162,
  Handle = 163,
  Region = 164,
  Spoiled = 165,
  /** A double. */
  Offset = 166,

  Fins = 256,
  Messages = 1024,
}

export const enum Slots {
  /** A slot is a cache line. */
  Words = 16,
  Fins = 32,
  Messages = 256,
}

export const enum Ending {
  None,
  Failed,
  Closed,
}

/** Places in a segment, in bytes. Pages that a channel never touches cost nothing. */
export const enum Bytes {
  /** After the ring of messages. */
  Payloads = 20 * 1024,
  PayloadRoom = 160 * 1024,
  Pipe = Payloads + PayloadRoom,
  PipeChunk = 64 * 1024,
  PipeChunks = 4,
}

export const SEGMENT_BYTES: number = Bytes.Pipe + Bytes.PipeChunks * Bytes.PipeChunk;

/** Counts stay small integers for V8. */
const COUNT_MASK = 0x3fffffff;

/** A memfd that two processes map. */
export class SharedMemory {
  readonly address: number;
  readonly bytes: number;
  /** If it is ours, until `closeDescriptor`. */
  readonly fd: number;
  readonly #range: AddressRange;

  /** Makes a zeroed one, or maps a peer's. */
  constructor(bytes: number, peerFd?: number) {
    const mapped = roundUp(bytes, core().pageSize);
    const range = native(() => new (core().AddressRange)(mapped));
    this.#range = range;
    this.address = range.address;
    this.bytes = bytes;
    try {
      if (peerFd !== undefined) native(() => range.mapSealed(range.address, mapped, peerFd));
      this.fd = peerFd === undefined ? native(() => range.mapMemfd(range.address, mapped)).fd : -1;
    } catch (thrown) {
      range.close();
      throw thrown;
    }
  }

  /** The memory then stays mapped until this buffer is collected. */
  createBuffer(): ArrayBuffer {
    return native(() => this.#range.createBuffer(this.address, this.bytes, 0, 0));
  }

  closeDescriptor(): void {
    this.#range.closeDescriptors(0);
  }

  close(): void {
    this.#range.close();
  }
}

export class Segment {
  readonly memory: SharedMemory;
  readonly frames: FrameBuffer;

  constructor(peerFd?: number) {
    this.memory = new SharedMemory(SEGMENT_BYTES, peerFd);
    this.frames = new FrameBuffer(this.memory.address, this.memory.createBuffer(), 0, SEGMENT_BYTES);
  }
}

/**
 * A queue of slots with one writer and one reader. A slot's first word is its number in the stream, stored last, so that a
 * small message and the news of it travel in one cache line. Each end has a Ring of its own.
 */
export class Ring {
  /** How many slots this end has passed. It wraps. */
  count = 0;
  /** At the writer, the reader's count as last seen: looking again costs a cache miss. */
  read = 0;
  /** The index of the first word of the next slot. */
  at: number;

  /** `readAt` is where the reader publishes its count. */
  constructor(
    readonly words: Int32Array,
    readonly start: number,
    readonly slots: number,
    readonly readAt: number,
  ) {
    this.at = start;
  }

  advance(): void {
    this.count = (this.count + 1) & COUNT_MASK;
    this.at = this.start + (this.count & (this.slots - 1)) * Slots.Words;
  }

  // For the writer.

  get hasRoom(): boolean {
    return ((this.count - this.read) & COUNT_MASK) < this.slots || this.refresh();
  }

  /** Says whether the reader has moved on. A count that cannot be true is ignored. */
  refresh(): boolean {
    const gained = (acquire(this.words, this.readAt) - this.read) & COUNT_MASK;
    if (gained === 0 || gained > ((this.count - this.read) & COUNT_MASK)) return false;
    this.read = (this.read + gained) & COUNT_MASK;
    return true;
  }

  /** It is a full fence, so a look at the reader's asleep flag can follow. */
  publish(): void {
    const { at } = this;
    this.advance();
    Atomics.store(this.words, at, this.count);
  }

  // For the reader.

  get isReady(): boolean {
    return acquire(this.words, this.at) === ((this.count + 1) & COUNT_MASK);
  }

  await(polls: number): boolean {
    const { words, at } = this;
    const next = (this.count + 1) & COUNT_MASK;
    for (let left = polls; left > 0; left--) if (acquire(words, at) === next) return true;
    return false;
  }

  /** Gives the slots that were passed back to the writer. */
  release(): void {
    Atomics.store(this.words, this.readAt, this.count);
  }
}
