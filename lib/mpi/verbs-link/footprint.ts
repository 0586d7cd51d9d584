// How many buffers a link has, and what they pin.

import { KiB, roundUp } from '../../base/size.js';
import { PAGE } from '../../memory/allocator.js';
import { CONTROL_WINDOW, MESSAGE_WINDOW } from './credits.js';
import { FRAME_BYTES, HEADER_BYTES } from './frames.js';

export const DEFAULT_EAGER_LIMIT = 8 * KiB;
/** A device may allow fewer. */
export const MAX_CONNECTIONS = 4000;
export const BUFFERS_PER_CONNECTION = MESSAGE_WINDOW + CONTROL_WINDOW;
/** Used buffers are posted again this many at a time, so as many more than were promised are posted. */
export const REPOST_BATCH = 8;

export const DATAGRAM_PORT_BYTES = 20 * KiB;

interface BufferPlan {
  readonly bufferBytes: number;
  readonly sendBuffers: number;
  /** The receive buffers that busy connections borrow. */
  readonly reserve: number;
}

export function planBuffers(eagerLimit: number): BufferPlan {
  const bufferBytes = roundUp(HEADER_BYTES + eagerLimit, FRAME_BYTES);
  const sendBuffers = Math.max(4, Math.min(32, Math.ceil((256 * KiB) / bufferBytes)));
  return { bufferBytes, sendBuffers, reserve: 2 * sendBuffers };
}

/** The most that a rank's buffers pin with so many connections. Its pool and the driver's own queues are extra. */
export function pinnedBytes(connections: number, eagerLimit: number = DEFAULT_EAGER_LIMIT): number {
  const { bufferBytes, sendBuffers, reserve } = planBuffers(eagerLimit);
  const slab = (buffers: number): number => roundUp(buffers * bufferBytes, PAGE) + PAGE;
  return (
    DATAGRAM_PORT_BYTES + slab(sendBuffers) + slab(reserve + REPOST_BATCH) + connections * slab(BUFFERS_PER_CONNECTION)
  );
}
