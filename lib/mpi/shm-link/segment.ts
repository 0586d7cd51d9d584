// The memory of one channel, which carries messages one way and their acknowledgements back.
import { KiB } from '../../base/size.js';
import { SharedMemory } from './shared-memory.js';

/** In words. A slot is a cache line, and the counters are two lines apart, since lines are prefetched in pairs. */
export const SLOT_WORDS = 16;
const APART = 2 * SLOT_WORDS;

// Counters, by their index in words.
export const MESSAGES_READ = 0;
export const REPLIES_READ = APART;
export const RECEIVER_ASLEEP = 2 * APART;
export const SENDER_ASLEEP = 3 * APART;
/** Either end sets it before it lets go of any buffer. */
export const ENDED = 4 * APART;
/** The id of an offer whose buffer was detached at its sender. */
export const SPOILED = ENDED + 1;
/** The next chunk's ticket, which either end may take. */
export const TICKET = 5 * APART;
/** The chunks of the current transfer that the sender has copied, and that the receiver has taken from the pipe. */
export const PUSHED = 6 * APART;
export const DRAINED = 7 * APART;

export const ENDED_IN_FAILURE = 1;
export const ENDED_ON_PURPOSE = 2;

export const MESSAGE_SLOTS = 256;
export const REPLY_SLOTS = 32;
/** In words. */
export const REPLIES = 8 * APART;
export const MESSAGES = KiB;

// In bytes. Pages that a channel never touches cost nothing.
export const PAYLOADS = 4 * (MESSAGES + MESSAGE_SLOTS * SLOT_WORDS);
export const PAYLOAD_BYTES = 160 * KiB;
export const PIPE = PAYLOADS + PAYLOAD_BYTES;
export const PIPE_CHUNK = 32 * KiB;
export const PIPE_CHUNKS = 8;
export const SEGMENT_BYTES = PIPE + PIPE_CHUNKS * PIPE_CHUNK;

const KEEPS_LOADS_IN_ORDER = process.arch === 'x64';

/** Reads what the other end has published. Where the processor allows, a plain load is several times cheaper. */
export function acquire(words: Int32Array, index: number): number {
  return KEEPS_LOADS_IN_ORDER ? words[index] : Atomics.load(words, index);
}

export class Segment {
  readonly memory: SharedMemory;
  readonly address: number;
  readonly words: Int32Array;
  readonly numbers: Float64Array;

  constructor(peerFd?: number) {
    this.memory = new SharedMemory(SEGMENT_BYTES, peerFd);
    this.address = this.memory.address;
    const buffer = this.memory.createBuffer();
    this.words = new Int32Array(buffer);
    this.numbers = new Float64Array(buffer);
  }

  /** Whether the other end sleeps and has to be woken, which only one caller is told. */
  takeSleeper(flag: number): boolean {
    return acquire(this.words, flag) !== 0 && Atomics.exchange(this.words, flag, 0) !== 0;
  }
}
