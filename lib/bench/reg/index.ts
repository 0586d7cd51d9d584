// The paper's Figure 3a: what registering a buffer costs, by its size.
import { formatSize, KiB } from '../../base/size.js';
import { bootLwk } from '../../lwk/boot.js';
import type { Lwk } from '../../lwk/lwk.js';
import { createPool } from '../../verbs/create-pool.js';
import { type Device, openDevice } from '../../verbs/device.js';
import { bootForBatches } from '../batch.js';
import type { Benchmark, Progress, Settings } from '../benchmark.js';
import type { Fitted } from '../fit.js';
import { measure, type Prepare, primed, type Sampler } from '../measure.js';
import { environmentOf, medianOf, type Outcome, type Row, sizesOf } from '../report.js';
import { formatTable, formatTime } from '../table.js';
import {
  addressSampler,
  bareRegister,
  grantSampler,
  linuxSampler,
  offloadedSampler,
  preregisteredLwkSampler,
  SizedPool,
  viewSampler,
} from './samplers.js';

/** What the variants of a run share. Closing the device closes it all. */
interface Fixture {
  readonly device: Device;
  /** The pools and LWKs are made on first use. */
  pool(): Promise<SizedPool>;
  lwk(): Promise<SizedPool<Lwk>>;
  offloadingLwk(): Promise<Fitted<Lwk>>;
}

const VARIANTS: Record<string, (fixture: Fixture, bytes: number) => Sampler | Promise<Sampler>> = {
  linux: ({ device }, bytes) => linuxSampler(bareRegister(device), bytes, false),
  'linux-touched': ({ device }, bytes) => linuxSampler(bareRegister(device), bytes, true),
  offloaded: async ({ offloadingLwk }, bytes) => offloadedSampler((await offloadingLwk())(bytes), bytes),
  preregistered: async ({ pool }, bytes) => addressSampler((await pool()).holding(bytes), bytes),
  'preregistered-view': async ({ pool }, bytes) => viewSampler((await pool()).holding(bytes), bytes),
  'preregistered-lwk': async ({ lwk }, bytes) => preregisteredLwkSampler((await lwk()).holding(bytes), bytes),
  grant: async ({ pool }, bytes) => grantSampler((await pool()).holding(bytes), bytes),
};

const EXTRA_VARIANTS = ['grant'];

async function run(settings: Settings, progress: Progress): Promise<Outcome> {
  const device = openDevice();
  const shared = { device, remoteAccess: 'read-write' } as const;
  let sizedPool: Promise<SizedPool> | undefined;
  let sizedLwk: Promise<SizedPool<Lwk>> | undefined;
  let offloading: Promise<Fitted<Lwk>> | undefined;
  const fixture: Fixture = {
    device,
    pool() {
      sizedPool ??= SizedPool.open(settings.sizes, (size) => createPool({ ...shared, size }));
      return sizedPool;
    },
    lwk() {
      sizedLwk ??= SizedPool.open(settings.sizes, (size) => bootLwk({ ...shared, size }));
      return sizedLwk;
    },
    offloadingLwk() {
      // Eager, or a timed registration would pay for the unmaps of the batch before it.
      offloading ??= bootForBatches(settings.sizes, { ...shared, registration: 'offloaded', unmap: 'eager' });
      return offloading;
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
    variants: Object.keys(VARIANTS).filter((name) => !EXTRA_VARIANTS.includes(name)),
    iterations: 11,
  },
  extraVariants: EXTRA_VARIANTS,
  speedUps: [
    { of: 'preregistered', over: 'linux' },
    { of: 'preregistered', over: 'linux-touched' },
    { of: 'preregistered-lwk', over: 'offloaded' },
  ],
  run,
};

const BASELINES = ['linux', 'linux-touched'];

function registrationsToPayOff(costNs: number, rows: readonly Row[], baseline: string, bytes: number): string {
  const theirs = medianOf(rows, baseline, bytes);
  const ours = medianOf(rows, 'preregistered', bytes) ?? medianOf(rows, 'preregistered-view', bytes);
  if (theirs === undefined || ours === undefined) return '-';
  return theirs > ours ? Math.ceil(costNs / (theirs - ours)).toLocaleString('en-US') : 'never';
}

/** The pool's one-time cost, and how many registrations of each size save that much. */
export function formatPayOff(cost: { bytes: number; ns: number }, rows: readonly Row[]): string {
  const once = `Making and registering the ${formatSize(cost.bytes)} pool took ${formatTime(cost.ns)}, once.`;
  const baselines = BASELINES.filter((baseline) => rows.some(({ variant }) => variant === baseline));
  if (baselines.length === 0) return once;
  const sizes = sizesOf(rows);
  const table = formatTable([
    ['size', ...sizes.map(formatSize)],
    ...baselines.map((baseline) => [
      `vs ${baseline}`,
      ...sizes.map((bytes) => registrationsToPayOff(cost.ns, rows, baseline, bytes)),
    ]),
  ]);
  return `${once} It has paid off after this many registrations:\n\n${table}`;
}
