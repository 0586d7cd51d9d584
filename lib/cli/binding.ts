// `prereg run --bind-to core`.
import { readFileSync } from 'node:fs';
import { RdmaError } from '../base/errors.js';
import { allowedProcessors, parseProcessors } from '../base/processors.js';

function siblingsOnHost(processor: number): string {
  try {
    return readFileSync(`/sys/devices/system/cpu/cpu${processor}/topology/thread_siblings_list`, 'latin1');
  } catch {
    return String(processor);
  }
}

/** The allowed hardware threads of each core. `siblingsOf` gives the same text for all the threads of one. */
export function coresOf(allowed: string, siblingsOf: (processor: number) => string): number[][] {
  const cores = new Map<string, number[]>();
  for (const processor of parseProcessors(allowed)) {
    const siblings = siblingsOf(processor);
    cores.set(siblings, [...(cores.get(siblings) ?? []), processor]);
  }
  return [...cores.values()];
}

/** Gives what to put before a rank's command. Ranks take the cores that this process may use in turn. */
export function bindingToCores(): (rank: number) => string[] {
  const allowed = allowedProcessors();
  if (allowed === undefined)
    throw new RdmaError('ERR_SYSTEM', '--bind-to core needs /proc. Mount it, or bind nothing.');
  const cores = coresOf(allowed, siblingsOnHost);
  return (rank) => ['taskset', '-c', cores[rank % cores.length].join()];
}
