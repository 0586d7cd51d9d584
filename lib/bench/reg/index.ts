// The paper's Figure 3a: what registering a buffer costs, by its size.
import { KiB } from '../../base/size.js';
import { createPool } from '../../verbs/create-pool.js';
import { type Device, openDevice } from '../../verbs/device.js';
import type { Benchmark, Progress, Settings } from '../benchmark.js';
import { measure, type Prepare, type Sampler } from '../measure.js';
import { environmentOf, type Outcome } from '../report.js';
import { bareRegister, linuxSampler } from './linux.js';
import { formatPayOff } from './pay-off.js';
import { addressSampler, viewSampler } from './preregistered.js';
import { SizedPool } from './sized-pool.js';

/** What the variants of a run share. Closing the device closes it all. */
interface Fixture {
  readonly device: Device;
  /** Made on first use. */
  pool(): Promise<SizedPool>;
}

const VARIANTS: Record<string, (fixture: Fixture, bytes: number) => Sampler | Promise<Sampler>> = {
  linux: ({ device }, bytes) => linuxSampler(bareRegister(device), bytes, false),
  'linux-touched': ({ device }, bytes) => linuxSampler(bareRegister(device), bytes, true),
  preregistered: async ({ pool }, bytes) => addressSampler((await pool()).holding(bytes), bytes),
  'preregistered-view': async ({ pool }, bytes) => viewSampler((await pool()).holding(bytes), bytes),
};

/** Runs an untimed batch first. The caches that another variant left behind can double a small baseline's time. */
function primed(sampler: Sampler): Sampler {
  return async () => {
    await sampler();
    return sampler();
  };
}

async function run(settings: Settings, progress: Progress): Promise<Outcome> {
  const device = openDevice();
  let sizedPool: Promise<SizedPool> | undefined;
  const fixture: Fixture = {
    device,
    pool() {
      sizedPool ??= SizedPool.open(settings.sizes, (size) => createPool({ device, size, remoteAccess: 'read-write' }));
      return sizedPool;
    },
  };
  const prepare: Prepare = async (variant, bytes) => primed(await VARIANTS[variant](fixture, bytes));
  try {
    const { rows, omissions } = await measure(settings, prepare, progress);
    const cost = (await sizedPool)?.cost;
    return {
      report: { benchmark: 'reg', environment: environmentOf(device), rows },
      omissions,
      notes: cost === undefined ? [] : [formatPayOff(cost, rows)],
    };
  } finally {
    device.close();
  }
}

export const reg: Benchmark = {
  name: 'reg',
  title: 'The time to register one buffer',
  defaults: {
    sizes: Array.from({ length: 8 }, (_, step) => 4 * KiB * 4 ** step),
    variants: Object.keys(VARIANTS),
    iterations: 11,
  },
  speedUps: [
    { of: 'preregistered', over: 'linux' },
    { of: 'preregistered', over: 'linux-touched' },
  ],
  run,
};
