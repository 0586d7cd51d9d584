import type { Lwk } from '../../lwk/lwk.js';
import { mapBatch, unmapBatch, withOffloads } from '../lwk-batch.js';
import type { Sampler } from '../measure.js';
import { timeNs } from '../statistics.js';
import { addressSampler, type Stock } from './preregistered.js';

/** Each batch gets new mappings, which the proxy has yet to fault in. `lwk` must offload its registrations. */
export function offloadedSampler(lwk: Lwk, bytes: number): Sampler {
  return () => {
    const mappings = mapBatch(lwk, bytes);
    const registerAll = (): void => {
      for (const { address } of mappings) lwk.register(address, bytes);
    };
    try {
      return withOffloads(lwk, mappings.length, () => timeNs(registerAll)) / mappings.length;
    } finally {
      unmapBatch(lwk, mappings);
    }
  };
}

export function preregisteredLwkSampler(stock: Stock<Lwk>, bytes: number): Sampler {
  const sampler = addressSampler(stock, bytes);
  return () => withOffloads(stock.pool, 0, sampler);
}
