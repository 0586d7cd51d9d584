import { RdmaError, toRdmaError } from '../../base/errors.js';

export function brokenError(rank: number, cause: string): RdmaError {
  const remedy = 'Look at its output, and at the network between the two hosts.';
  return new RdmaError('ERR_RANK_FAILED', `The connection to rank ${rank} has ended: ${cause}. ${remedy}`, { rank });
}

export function withdrawnError(rank: number): RdmaError {
  const message = `Rank ${rank} could not register the buffer that it was sending. The error of its send says why.`;
  return new RdmaError('ERR_ABORTED', message, { rank });
}

/** `ends` describes our port and then the peer's. */
export function silenceError(rank: number, ms: number, ends: [string, string], cause: unknown): RdmaError {
  return new RdmaError(
    'ERR_TIMEOUT',
    `Rank ${rank} at ${ends[1]} did not answer us at ${ends[0]} for ${ms} ms. Check that it is alive and that the ` +
      'two ports reach each other, or choose another port with PREREG_DEVICE.',
    { rank, cause },
  );
}

/** For a failure at our own end. It keeps its code. */
export function connectingError(rank: number, thrown: unknown): RdmaError {
  const { code, message, errno, verb } = toRdmaError(thrown);
  return new RdmaError(code, `Cannot connect to rank ${rank}. ${message}`, { rank, errno, verb });
}

export function tooManyConnections(most: number): RdmaError {
  return new RdmaError(
    'ERR_TOO_LARGE',
    `A rank can connect to at most ${most} others on this device. Pass the data on through other ranks.`,
  );
}
