// What the lazy unmap queue saves, and what is left of that once the next offloaded call has paid for it.
import { KiB } from '../base/size.js';
import type { Lwk } from '../lwk/lwk.js';
import type { Mapping } from '../memory/pool.js';
import { openDevice } from '../verbs/device.js';
import { bootForBatches, mapBatch, unmapBatch, withOffloads } from './batch.js';
import type { Benchmark, Progress, Settings } from './benchmark.js';
import type { Fitted } from './fit.js';
import { measure, type Prepare, primed, type Sampler } from './measure.js';
import { environmentOf, type Outcome } from './report.js';
import { timeNs } from './statistics.js';

interface Variant {
  readonly unmap: 'eager' | 'lazy';
  /** Whether an offloaded call follows each unmap, and is timed with it. */
  readonly cycle: boolean;
}

const VARIANTS: Record<string, Variant> = {
  eager: { unmap: 'eager', cycle: false },
  lazy: { unmap: 'lazy', cycle: false },
  'eager-cycle': { unmap: 'eager', cycle: true },
  'lazy-cycle': { unmap: 'lazy', cycle: true },
};

const METHOD =
  'The proxy has touched every page beforehand. A cycle is one unmap and the next offloaded call, an empty one.';

/** The cheapest call that there is. Like any other, it takes the queue along. */
function emptyCall(lwk: Lwk): void {
  lwk.backing.offloader.callSync(['nothing', 0, 0]);
}

function cycleBatch(lwk: Lwk, mappings: readonly Mapping[]): void {
  for (const { address } of mappings) {
    lwk.unmap(address);
    emptyCall(lwk);
  }
}

export async function unmapSampler(lwk: Lwk, bytes: number, { unmap, cycle }: Variant): Promise<Sampler> {
  const zeros = await lwk.open('/dev/zero');
  const offloadsEach = Number(unmap === 'eager') + Number(cycle);
  const work = cycle ? cycleBatch : unmapBatch;
  return async () => {
    const mappings = mapBatch(lwk, bytes);
    // Fills the pseudo mapping, so that the proxy has something to forget.
    await Promise.all(mappings.map((mapping) => lwk.read(zeros, mapping)));
    const ns = withOffloads(lwk, offloadsEach * mappings.length, () => timeNs(() => work(lwk, mappings)));
    emptyCall(lwk);
    return ns / mappings.length;
  };
}

async function run(settings: Settings, progress: Progress): Promise<Outcome> {
  const device = openDevice();
  const lwks: Partial<Record<Variant['unmap'], Fitted<Lwk>>> = {};
  const prepare: Prepare = async (name, bytes) => {
    const variant = VARIANTS[name];
    const holding = lwks[variant.unmap] ?? (await bootForBatches(settings.sizes, { device, unmap: variant.unmap }));
    lwks[variant.unmap] = holding;
    return primed(await unmapSampler(holding(bytes), bytes, variant));
  };
  try {
    const { rows, omissions } = await measure(settings, prepare, progress);
    const report = { benchmark: 'unmap', environment: environmentOf(device), rows };
    return { report, omissions, notes: rows.length > 0 ? [METHOD] : [] };
  } finally {
    device.close();
  }
}

export const unmap: Benchmark = {
  name: 'unmap',
  title: "The time to unmap one of an LWK's buffers",
  defaults: {
    sizes: Array.from({ length: 6 }, (_, step) => 4 * KiB * 4 ** step),
    variants: Object.keys(VARIANTS),
    iterations: 11,
  },
  speedUps: [
    { of: 'lazy', over: 'eager' },
    { of: 'lazy-cycle', over: 'eager-cycle' },
  ],
  run,
};
