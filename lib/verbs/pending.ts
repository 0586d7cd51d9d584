import type { Operation } from './operation.js';
import { COMPARE_SWAP, FETCH_ADD, RDMA_READ, RDMA_WRITE, RECEIVE, SEND } from './work-requests.js';

/** Of each queue. */
const MAX_LISTED = 4;

const NAMES: Record<number, string> = {
  [RDMA_WRITE]: 'RDMA write',
  [RDMA_READ]: 'RDMA read',
  [SEND]: 'send',
  [RECEIVE]: 'receive',
  [FETCH_ADD]: 'fetch-add',
  [COMPARE_SWAP]: 'compare-swap',
};

interface Queue {
  readonly length: number;
  operations(mostWaiting: number): Operation[];
}

export function nameOf(opcode: number): string {
  return NAMES[opcode];
}

function listed(queue: Queue): string[] {
  const items = queue
    .operations(MAX_LISTED)
    .slice(0, MAX_LISTED)
    .map(({ opcode, ref, posted }) => `${nameOf(opcode)} of ${ref.bytes} bytes (${posted ? '' : 'not '}posted)`);
  return queue.length > items.length ? [...items, `${queue.length - items.length} more behind`] : items;
}

/** The oldest operations of each queue, for the error of a wait that is given up. */
export function listPending(...queues: Queue[]): string {
  return queues.flatMap(listed).join(', ');
}
