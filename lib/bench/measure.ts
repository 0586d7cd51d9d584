import { setImmediate } from 'node:timers/promises';
import { type ErrorCode, RdmaError } from '../base/errors.js';
import type { Progress, Settings } from './benchmark.js';
import { type Overheads, overheadsFrom } from './overheads.js';
import type { Omission, Row } from './report.js';
import type { Series } from './savings.js';
import { percentile } from './statistics.js';

const WARM_UP_ROUNDS = 2;
const HOST_LIMITS: readonly ErrorCode[] = ['ERR_MEMLOCK', 'ERR_TOO_LARGE', 'ERR_NO_MODULE', 'ERR_TOO_MANY_MAPPINGS'];

/** The nanoseconds of one operation in a batch, and its overheads if they were timed. */
export interface Sample {
  readonly ns: number;
  readonly overheads?: Overheads;
}

/** Runs one batch. A number is a sample's `ns`. */
export type Sampler = () => number | Sample | Promise<number | Sample>;

/** Sets up a variant at one size. Either it or its sampler may throw `Unavailable`. */
export type Prepare = (variant: string, bytes: number) => Sampler | Promise<Sampler>;

/** Leaves a measurement out of the report, with this message as the reason. */
export class Unavailable extends Error {}

/** Whether the host cannot make a measurement, which is no fault of the benchmark. */
export function isUnavailable(thrown: unknown): thrown is Error {
  return thrown instanceof Unavailable || (thrown instanceof RdmaError && HOST_LIMITS.includes(thrown.code));
}

/** Runs an untimed batch first. The caches that another variant left behind can double a small baseline's time. */
export function primed(sampler: Sampler): Sampler {
  return async () => {
    await sampler();
    return sampler();
  };
}

interface Trial {
  readonly variant: string;
  readonly bytes: number;
  readonly samples: Sample[];
  sampler?: Sampler;
}

function toSeries({ variant, bytes, samples }: Trial): Series {
  return { variant, bytes, times: samples.map(({ ns }) => ns) };
}

function toRow({ variant, bytes, samples }: Trial): Row {
  const at = (percent: number, nsOf: (sample: Sample) => number = ({ ns }) => ns): number =>
    Number(percentile(samples.map(nsOf), percent).toFixed(2));
  const row = { variant, bytes, p50Ns: at(50), p99Ns: at(99), iterations: samples.length };
  if (samples[0].overheads === undefined) return row;
  return { ...row, ...overheadsFrom((overhead) => at(50, ({ overheads }) => overheads?.[overhead] ?? 0)) };
}

/** Each round takes one batch of every variant at every size, so that a slow spell of the machine hits all alike. */
export async function measure(
  { sizes, variants, iterations }: Settings,
  prepare: Prepare,
  progress: Progress,
  isOmission: (thrown: unknown) => thrown is Error = isUnavailable,
): Promise<{ rows: Row[]; series: Series[]; omissions: Omission[] }> {
  const trials = new Set<Trial>(sizes.flatMap((bytes) => variants.map((variant) => ({ variant, bytes, samples: [] }))));
  const omissions: Omission[] = [];
  const rounds = WARM_UP_ROUNDS + iterations;
  progress(0, rounds);
  for (let round = 0; round < rounds && trials.size > 0; round++) {
    for (const trial of trials) {
      try {
        trial.sampler ??= await prepare(trial.variant, trial.bytes);
        const sample = await trial.sampler();
        if (round >= WARM_UP_ROUNDS) trial.samples.push(typeof sample === 'number' ? { ns: sample } : sample);
      } catch (thrown) {
        if (!isOmission(thrown)) throw thrown;
        omissions.push({ variant: trial.variant, bytes: trial.bytes, reason: thrown.message });
        trials.delete(trial);
      }
    }
    progress(round + 1, rounds);
    // Finalizers run only when the event loop turns.
    await setImmediate();
  }
  return { rows: Array.from(trials, toRow), series: Array.from(trials, toSeries), omissions };
}
