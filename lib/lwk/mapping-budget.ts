// V8 aborts the process when the kernel refuses it a mapping, so we stop well short of vm.max_map_count.
import { readFileSync } from 'node:fs';
import { native, RdmaError } from '../base/errors.js';

/** An allocation is one mapping, and may split the reserved range around it. */
const COST = 2;
const MIN_HEADROOM = 512;
/** Counting is slow, so it is done seldom: other threads share the limit, and each may take this many between counts. */
const MAX_PER_COUNT = 4096;

let budget = 0;

function readText(path: string): string {
  return native(() => readFileSync(path, 'latin1'));
}

function readLimit(): number {
  return Number(readText('/proc/sys/vm/max_map_count'));
}

export function tooManyMappings(): RdmaError {
  const limit = readLimit();
  return new RdmaError(
    'ERR_TOO_MANY_MAPPINGS',
    `Each allocation of an LWK is a mapping, and this process is near vm.max_map_count, which is ${limit}. ` +
      `Use fewer and larger buffers, or run \`sudo sysctl vm.max_map_count=${4 * limit}\`.`,
  );
}

export function reserveMapping(): void {
  if (budget < COST) {
    const limit = readLimit();
    const inUse = readText('/proc/self/maps').split('\n').length;
    budget = Math.min(MAX_PER_COUNT, limit - inUse - Math.max(MIN_HEADROOM, Math.floor(limit / 8)));
    if (budget < COST) throw tooManyMappings();
  }
  budget -= COST;
}

export function releaseMapping(): void {
  budget = Math.min(MAX_PER_COUNT, budget + COST);
}
