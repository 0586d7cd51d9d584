// The table from which native/verbs/work_requests.cc builds a chain. All queues share it, since it is posted as soon as it is filled.
import type { NativeQueuePair } from './addon.js';

export const RDMA_WRITE = 0;
export const SEND = 2;
export const SEND_WITH_IMMEDIATE = 3;
export const RDMA_READ = 4;
export const COMPARE_SWAP = 5;
export const FETCH_ADD = 6;
/** Never in the table, since a receive has no opcode. */
export const RECEIVE = 128;

/** The size and the alignment of what an atomic works on. */
export const ATOMIC_BYTES = 8;

export const SIGNALLED = 2;
export const INLINE = 8;

/** The immediate of a send that is only part of a message, because the whole is above the device's limit. */
export const MORE_FOLLOWS = 0x6d6f7265;

export const MAX_CHAIN = 64;
/** A send request's slot is free only once it, or a later one, has given a completion. So one in this many does. */
export const SIGNAL_EVERY = 16;
const ROW = 11;

const table = new Float64Array(MAX_CHAIN * ROW);
const integers = new BigInt64Array(table.buffer);
let rows = 0;

export function isAtomicOpcode(opcode: number): boolean {
  return opcode === FETCH_ADD || opcode === COMPARE_SWAP;
}

export function chainIsFull(): boolean {
  return rows === MAX_CHAIN;
}

export function addRequest(id: number, address: number, length: number, lkey: number): void {
  const at = rows++ * ROW;
  table[at] = id;
  table[at + 1] = address;
  table[at + 2] = length;
  table[at + 3] = lkey;
}

/** Says what the request that was added last does, if it is for the send queue. */
export function setOperation(
  opcode: number,
  flags: number,
  remoteAddress: number,
  rkey: number,
  immediate: number,
): void {
  const at = (rows - 1) * ROW;
  table[at + 4] = opcode;
  table[at + 5] = flags;
  table[at + 6] = remoteAddress;
  table[at + 7] = rkey;
  table[at + 8] = immediate;
}

/** Asks for a completion of the send request that was added last, if the chain has any. */
export function signalLastRequest(): void {
  if (rows > 0) table[(rows - 1) * ROW + 5] |= SIGNALLED;
}

/** Completes an atomic that was added last. `compareOrAdd` is what a fetch-add adds, or a compare-swap expects. */
export function setOperands(compareOrAdd: bigint, swap: bigint): void {
  const at = (rows - 1) * ROW;
  integers[at + 9] = compareOrAdd;
  integers[at + 10] = swap;
}

function takeRows(): number {
  const count = rows;
  rows = 0;
  return count;
}

export function postSends(queue: Pick<NativeQueuePair, 'postSends'>): void {
  if (rows > 0) queue.postSends(table, takeRows());
}

export function postReceives(queue: Pick<NativeQueuePair, 'postReceives'>): void {
  if (rows > 0) queue.postReceives(table, takeRows());
}
