import { RdmaError } from '../base/errors.js';
import { formatSize } from '../base/size.js';
import { MAX_MESSAGE, MAX_PENDING } from './link.js';

export function tooLarge(bytes: number): RdmaError {
  const limit = formatSize(MAX_MESSAGE);
  return new RdmaError('ERR_TOO_LARGE', `A message has at most ${limit}, not ${formatSize(bytes)}. Send it in parts.`);
}

export function tooManyPending(): RdmaError {
  return new RdmaError(
    'ERR_TOO_LARGE',
    `${MAX_PENDING} sends and receives are pending on this rank, which is the limit. Await some before starting more.`,
  );
}

export function notWholeElements(bytes: number, elementBytes: number): RdmaError {
  return new RdmaError(
    'ERR_INVALID_ARGUMENT',
    `The message has ${bytes} bytes, which is no whole number of ${elementBytes}-byte elements, so it was dropped. ` +
      'Receive with the type that was sent.',
  );
}

export function protocolError(rank: number, fault: string): RdmaError {
  const message = `Rank ${rank} sent ${fault}. Run the same version of rdma-prereg on every rank.`;
  return new RdmaError('ERR_PROTOCOL', message, { rank });
}

/** For all else that involves a peer whose link we have ended in order to stop one transfer. */
export function cutOffError(rank: number, cause: RdmaError): RdmaError {
  const message = `The link to rank ${rank} was closed, to stop a transfer that was given up midway.`;
  return new RdmaError('ERR_RANK_FAILED', message, { rank, cause });
}
