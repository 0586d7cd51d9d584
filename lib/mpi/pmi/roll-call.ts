// Finds out who is missing when the ranks do not all arrive.

import { RdmaError } from '../../base/errors.js';
import { within } from '../../base/within.js';

/**
 * A launcher's store shows nothing before the barrier, but its name service does, so each rank signs in there. One
 * process serves that for the whole job, so larger jobs go without.
 */
export const MAX_ROLL_CALL = 1024;
/** How long a launcher may take over its first answer. */
export const GREETING_MS = 60_000;
const ROLL_CALL_MS = 10_000;
const MAX_NAMED = 16;
const REMEDY = 'Every rank must call it. If ranks are slow to start, raise timeoutMs.';

export function nameRanks(ranks: readonly number[]): string {
  if (ranks.length === 1) return `rank ${ranks[0]}`;
  return `ranks ${ranks.slice(0, MAX_NAMED).join(', ')}${ranks.length > MAX_NAMED ? ' and more' : ''}`;
}

async function findMissing(size: number, hasSignedIn: (rank: number) => Promise<boolean>): Promise<number[]> {
  const missing: number[] = [];
  for (let rank = 0; rank < size && missing.length <= MAX_NAMED; rank++) {
    if (!(await hasSignedIn(rank))) missing.push(rank);
  }
  return missing;
}

/** The error of a `publish` that was given up. `hasSignedIn` is left out if this rank could not sign in itself. */
export async function callRoll(
  size: number,
  timeoutMs: number,
  hasSignedIn: ((rank: number) => Promise<boolean>) | undefined,
  signal?: AbortSignal,
): Promise<RdmaError> {
  const aborted = signal?.aborted === true;
  const missing = hasSignedIn && (await within(ROLL_CALL_MS, findMissing(size, hasSignedIn)).catch(() => undefined));
  const refuse = (who: string, rank?: number): RdmaError =>
    aborted
      ? new RdmaError('ERR_ABORTED', `init was aborted while ${who}`, { rank, cause: signal.reason })
      : new RdmaError('ERR_TIMEOUT', `After ${timeoutMs} ms, ${who} ${REMEDY}`, { rank });
  if (Array.isArray(missing) && missing.length > 0) {
    return refuse(`${nameRanks(missing)} of ${size} had not called init.`, missing[0]);
  }
  let which = 'The launcher cannot tell which are missing.';
  if (Array.isArray(missing)) which = 'The last ones have arrived since.';
  else if (size > MAX_ROLL_CALL) which = `The missing ones are named only in jobs of up to ${MAX_ROLL_CALL}.`;
  return refuse(`not all ${size} ranks had called init. ${which}`);
}
