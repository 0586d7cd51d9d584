import { type ErrorCode, RdmaError } from '../base/errors.js';
import { verbs } from './addon.js';

export const SUCCESS = 0;
export const LOCAL_LENGTH_ERROR = 1;
const FLUSHED = 5;
const REMOTE_INVALID_REQUEST = 9;
const REMOTE_ACCESS_ERROR = 10;
const RETRIES_EXCEEDED = 12;

const START_AGAIN = 'The queue pair has failed: make and connect a new one at both ends.';

const CAUSES: Record<number, [ErrorCode, string]> = {
  [FLUSHED]: ['ERR_QUEUE_PAIR_FAILED', 'The queue pair broke first, as it does when it refuses a request of its peer.'],
  [REMOTE_INVALID_REQUEST]: [
    'ERR_QUEUE_PAIR_FAILED',
    'The peer refused the request. For a send, its receive buffer was probably too small.',
  ],
  [REMOTE_ACCESS_ERROR]: [
    'ERR_REMOTE_ACCESS',
    'The peer refused the access. Check that the rkey and address are its current ones, and that its memory was ' +
      'given the remoteAccess that this needs.',
  ],
  [RETRIES_EXCEEDED]: [
    'ERR_PEER_UNREACHABLE',
    'The peer did not answer. Check that it is alive and has connected to our address, and that the network between ' +
      'the two ports works.',
  ],
};

/** The error for a work request that ended with `status`. */
export function completionError(operation: string, status: number): RdmaError {
  const [code, cause] = CAUSES[status] ?? ['ERR_QUEUE_PAIR_FAILED', 'The device could not carry it out.'];
  const message = `The ${operation} failed with "${verbs().describeStatus(status)}". ${cause} ${START_AGAIN}`;
  return new RdmaError(code, message, { verb: 'ibv_poll_cq' });
}

export function truncatedError(bytes: number): RdmaError {
  return new RdmaError(
    'ERR_TRUNCATED',
    `The message is larger than the receive buffer of ${bytes} bytes. Receive into a larger one. ${START_AGAIN}`,
  );
}

/** For the operations that a failure takes with it. */
export function brokenError(reason: string, cause?: RdmaError): RdmaError {
  return new RdmaError('ERR_QUEUE_PAIR_FAILED', `${reason} ${START_AGAIN}`, { cause });
}
