import type { Sampler } from '../measure.js';
import { timeNs } from '../statistics.js';
import type { Stock } from './preregistered.js';

const GRANTS = 16;

/** Times a grant and its revocation together. */
export function grantSampler({ pool, arrays }: Stock, bytes: number): Sampler {
  const view = arrays[0].subarray(0, bytes);
  const grantAll = (): void => {
    for (let i = 0; i < GRANTS; i++) pool.grant(view, { remoteAccess: 'read-write' }).close();
  };
  return () => timeNs(grantAll) / GRANTS;
}
