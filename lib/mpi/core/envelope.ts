// What travels with a message, and the limits that every rank holds it to. In core/, ranks are those of the world.
import { RdmaError } from '../../base/errors.js';
import { DOUBLE_ZERO } from '../../base/size.js';

export const MAX_RANKS = 2 ** 20;
export const MAX_TAG = 2 ** 31 - 1;
export const MAX_MESSAGE = 2 ** 36;
export const MAX_EAGER_LIMIT = 2 ** 16;

/** As a receive's source or tag. */
export const ANY = -1;

/** The world has contexts 0 and 1. Messages in this one go to a handler, whose number is their tag. */
export const ACTIVE_MESSAGE_CONTEXT = 2;
export const FIRST_FREE_CONTEXT = 4;

export interface Envelope {
  /** The destination at the sender, and the source at the receiver. */
  peer: number;
  /** Keeps communicators apart. Like the tag, it is from 0 to 2³¹−1. */
  context: number;
  tag: number;
  bytes: number;
  /** Two safe integers of 0 or more: a collective's description of itself, or an active message's arguments. */
  signature: number;
  count: number;
}

export function blankEnvelope(): Envelope {
  return { peer: 0, context: 0, tag: 0, bytes: 0, signature: DOUBLE_ZERO, count: DOUBLE_ZERO };
}

/** For a number that a peer has sent. */
export function isCount(value: unknown, most: number = Number.MAX_SAFE_INTEGER): value is number {
  return Number.isInteger(value) && (value as number) >= 0 && (value as number) <= most;
}

export function protocolError(rank: number, fault: string): RdmaError {
  const message = `Rank ${rank} sent ${fault}. Run the same version of rdma-prereg on every rank.`;
  return new RdmaError('ERR_PROTOCOL', message, { rank });
}
