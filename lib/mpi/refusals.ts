import { RdmaError } from '../base/errors.js';
import { formatSize } from '../base/size.js';
import { LARGEST_MESSAGE, MOST_PENDING } from './link.js';

export function tooLarge(bytes: number): RdmaError {
  const limit = formatSize(LARGEST_MESSAGE);
  return new RdmaError('ERR_TOO_LARGE', `A message has at most ${limit}, not ${formatSize(bytes)}. Send it in parts.`);
}

export function tooManyPending(): RdmaError {
  return new RdmaError(
    'ERR_TOO_LARGE',
    `${MOST_PENDING} sends and receives are pending on this rank, which is the limit. Await some before starting more.`,
  );
}

export function notWholeElements(bytes: number, elementBytes: number): RdmaError {
  return new RdmaError(
    'ERR_INVALID_ARGUMENT',
    `The message has ${bytes} bytes, which is no whole number of ${elementBytes}-byte elements, so it was dropped. ` +
      'Receive with the type that was sent.',
  );
}
