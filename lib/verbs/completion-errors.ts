import { constants } from 'node:os';
import { type ErrorCode, RdmaError, toRdmaError } from '../base/errors.js';
import { verbs } from './addon.js';

export const SUCCESS = 0;
const LOCAL_LENGTH_ERROR = 1;
const LOCAL_OPERATION_ERROR = 2;
export const FLUSHED = 5;
const REMOTE_INVALID_REQUEST = 9;
const REMOTE_ACCESS_ERROR = 10;
const REMOTE_OPERATION_ERROR = 11;
const RETRIES_EXCEEDED = 12;

const { ETIMEDOUT, ENETUNREACH, EHOSTUNREACH } = constants.errno;
const NO_ROUTE: readonly unknown[] = [ETIMEDOUT, ENETUNREACH, EHOSTUNREACH];

const START_AGAIN = 'The queue pair has failed: make and connect a new one at both ends.';

const REFUSED = 'The peer refused the request. For a send, its receive buffer was probably too small.';

const CAUSES: Record<number, [ErrorCode, string]> = {
  [FLUSHED]: ['ERR_QUEUE_PAIR_FAILED', 'The queue pair broke first, as it does when it refuses a request of its peer.'],
  [REMOTE_INVALID_REQUEST]: ['ERR_QUEUE_PAIR_FAILED', REFUSED],
  [REMOTE_OPERATION_ERROR]: ['ERR_QUEUE_PAIR_FAILED', REFUSED],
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

/** Whether a receive that ended with `status` was too small. Soft-RoCE reports that as a malformed request. */
export function isTruncation(status: number, emulated: boolean): boolean {
  return status === LOCAL_LENGTH_ERROR || (emulated && status === LOCAL_OPERATION_ERROR);
}

/** The error for an `ibv_modify_qp` that threw. On RoCE, that is where the kernel looks for a route to the peer. */
export function connectError(thrown: unknown, peerGid: string): RdmaError {
  const error = toRdmaError(thrown);
  const { errno, verb } = error;
  if (!NO_ROUTE.includes(errno)) return error;
  return new RdmaError(
    'ERR_PEER_UNREACHABLE',
    `There is no path to the peer's GID ${peerGid} (${error.message}). Check that its host answers a ping from this ` +
      `port's interface, or choose another GID with PREREG_SUBNET or the option gidIndex. ${START_AGAIN}`,
    { errno, verb },
  );
}

/** The error for a probe of an idle connection that failed with `cause`. */
export function silentPeerError(cause: RdmaError): RdmaError {
  const remedy = 'Check its host and the network, and connect again.';
  return new RdmaError(cause.code, `The peer did not acknowledge a ping of the idle connection. ${remedy}`, { cause });
}

export function truncatedError(bytes: number): RdmaError {
  return new RdmaError(
    'ERR_TRUNCATED',
    `The message is larger than the receive buffer of ${bytes} bytes. Receive into a larger one. ${START_AGAIN}`,
  );
}

/** The error of the operations that are flushed when their queue pair fails. */
export function brokenError(reason: string, cause?: RdmaError): RdmaError {
  return new RdmaError('ERR_QUEUE_PAIR_FAILED', `${reason} ${START_AGAIN}`, { cause });
}

export function noAtomicsError(device: string): RdmaError {
  const remedy = "Use another device, or send the memory's owner a message and have it make the change.";
  return new RdmaError('ERR_NO_ATOMICS', `The device ${device} has no atomic operations. ${remedy}`);
}
