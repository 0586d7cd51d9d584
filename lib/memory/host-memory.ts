import { totalmem } from 'node:os';
import { RdmaError } from '../base/errors.js';
import { formatSize, MiB, roundDown } from '../base/size.js';

/** The most that a pool could ever hold on this host. */
export function hostMemory(): number {
  return roundDown(totalmem(), MiB);
}

export function requireHostMemory(what: string, bytes: number): void {
  if (bytes <= hostMemory()) return;
  throw new RdmaError(
    'ERR_TOO_LARGE',
    `${what} of ${formatSize(bytes)} is more than this host's ${formatSize(hostMemory())} of memory. Ask for less.`,
  );
}
