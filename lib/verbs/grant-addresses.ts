import { core } from '../base/core-addon.js';
import { RdmaError } from '../base/errors.js';
import { roundUp } from '../base/size.js';
import { verbs } from './addon.js';

/**
 * A NIC address for the range that this process has never used. A NIC may give a revoked key to a later registration,
 * so it is the address that keeps a stale peer out.
 */
export function freshNicAddress(address: number, bytes: number): number {
  const { pageSize } = core();
  // The kernel wants the same offset in the page.
  const offset = address % pageSize;
  const start = verbs().takeNicAddresses(roundUp(offset + bytes, pageSize));
  if (start !== undefined) return start + offset;
  throw new RdmaError(
    'ERR_TOO_LARGE',
    'This process has granted 7.75 PiB in all, and has no unused addresses left. Restart it, and keep large grants ' +
      'open for longer.',
  );
}
