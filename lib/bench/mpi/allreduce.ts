// The paper's Figure 3b: what pre-registered scratch saves an allreduce. Also what the pool saves against ordinary arrays.
import { formatSize, KiB, MiB } from '../../base/size.js';
import { THRESHOLDS } from '../../mpi/collectives/algorithms/thresholds.js';
import { Scratch, type ScratchAllocator } from '../../mpi/collectives/scratch.js';
import type { Communicator } from '../../mpi/communicator.js';
import type { Benchmark, Progress, Settings } from '../benchmark.js';
import { type Fitted, fitLargest } from '../fit.js';
import { Unavailable } from '../measure.js';
import { type Overheads, Stopwatch, timeVerbs } from '../overheads.js';
import { formatOverheads } from '../report.js';
import { formatPoolVerdict, formatSavings, type Pair, type Saving, savingsFor, savingsOf } from '../savings.js';
import { type Kit, roomFor, VARIANTS } from './allreduce-variants.js';
import { type Findings, onEveryRank, type Session, verbsIfPossible } from './session.js';
import { type Exercise, measureTogether } from './together.js';

const POOL_AGAINST_ORDINARY: Pair = { variant: 'preregistered', baseline: 'ordinary' };
const PAIRS: readonly Pair[] = [
  POOL_AGAINST_ORDINARY,
  { variant: 'preregistered', baseline: 'linux' },
  { variant: 'preregistered', baseline: 'cached' },
  { variant: 'preregistered-lwk', baseline: 'offloaded' },
  { variant: 'preregistered-lwk', baseline: 'cached' },
];
const METHOD =
  'A sum of doubles, as the mean time of all ranks. ' +
  `Every variant keeps scratch of up to ${formatSize(THRESHOLDS.keptScratch)} from call to call.`;

function writeInput(input: Float64Array, turn: number, factor: number): void {
  for (let i = 0; i < input.length; i++) input[i] = (turn + i) * factor;
}

function isSum(output: Float64Array, turn: number, factor: number): boolean {
  for (let i = 0; i < output.length; i++) if (output[i] !== (turn + i) * factor) return false;
  return true;
}

/** Sums on a communicator that has the kit's scratch, and ends the benchmark if the counters belie the variant's name. */
export function sumOn(
  { world, device }: Session,
  variant: string,
  kit: Kit,
  bytes: number,
  stopwatch: Stopwatch = new Stopwatch(),
): Exercise {
  const { cost } = VARIANTS[variant];
  const [count, half] = [bytes / 8, kit.arrays.length / 2];
  const input = kit.arrays.subarray(0, count);
  const options = { into: kit.arrays.subarray(half, half + count) };
  let takes = 0;
  const allocator: ScratchAllocator = {
    take(size: number) {
      takes++;
      return kit.scratch.take(size);
    },
    giveBack: (span) => kit.scratch.giveBack(span),
  };
  const scratch = new Scratch(allocator, THRESHOLDS.keptScratch);
  let communicator: Communicator | null = null;
  const call = (): Promise<void> => (communicator as Communicator).allreduce(input, options);
  const surplus = (): number[] =>
    cost === undefined
      ? [0, 0]
      : [
          (device?.stats().registrations ?? 0) - takes * cost.registrations,
          (kit.lwk?.backing.offloader.counters.offloads ?? 0) - takes * cost.offloads,
        ];
  let steady = false;
  let surplusBefore: number[] = [];
  return {
    weight: 1 / world.size,
    write: (turn) => writeInput(input, turn, world.rank + 1),
    call,
    isRight: (turn) => isSum(options.into, turn, (world.size * (world.size + 1)) / 2),
    async before(): Promise<void> {
      // The first call may open connections and grow the pool.
      steady = communicator !== null;
      communicator ??= await world.derive(world.collectives.dup(false, scratch), undefined);
      // Scratch that is kept is taken before the timing.
      if (bytes <= THRESHOLDS.keptScratch) await call();
      surplusBefore = surplus();
      stopwatch.take();
    },
    after(): Overheads {
      kit.settle?.();
      const overheads = stopwatch.take();
      const [registrations, offloads] = surplus().map((count, i) => count - surplusBefore[i]);
      scratch.release();
      if (steady && (registrations !== 0 || offloads !== 0)) {
        throw new Error(
          `${variant} was off its due by ${registrations} registrations and ${offloads} offloaded calls.`,
        );
      }
      return overheads;
    },
  };
}

/** A limit on scratch has to show now, when the ranks can still agree to leave the size out. */
function tryScratch({ device }: Session, { scratch }: Kit, variant: string, bytes: number): void {
  const span = scratch.take(Math.min(bytes, THRESHOLDS.maxScratch));
  scratch.giveBack(span);
  if (device !== undefined && variant.startsWith('preregistered') && span.extent === undefined) {
    throw new Unavailable('The pool cannot grow to hold the scratch. Raise the memlock limit.');
  }
}

function headlineOf({ world, device }: Session, savings: readonly Saving[]): string | undefined {
  const ofPool = savingsFor(savings, POOL_AGAINST_ORDINARY);
  const setting = `In an allreduce by ${world.size} ranks over ${world.transport}`;
  if (ofPool.length === 0) return undefined;
  return formatPoolVerdict(device?.emulated ? `${setting}, on an emulated device` : setting, ofPool);
}

export async function measureAllreduce(session: Session, settings: Settings, progress: Progress): Promise<Findings> {
  const stopwatch = new Stopwatch();
  if (session.device !== undefined) timeVerbs(stopwatch);
  const kits: Record<string, Promise<Fitted<Kit>>> = {};
  const kitsOf = (variant: string): Promise<Fitted<Kit>> => {
    kits[variant] ??= fitLargest(settings.sizes, async (largest) =>
      VARIANTS[variant].open(session, roomFor(largest), stopwatch),
    );
    return kits[variant];
  };
  // On mlx5, only queue pairs that are made after an LWK boots can receive straight into it.
  for (const variant of settings.variants) if (VARIANTS[variant].bootsLwk) await kitsOf(variant);
  const prepare = async (variant: string, bytes: number): Promise<Exercise> => {
    const kit = (await kitsOf(variant))(bytes);
    tryScratch(session, kit, variant, bytes);
    kit.tryPinning?.(bytes);
    return sumOn(session, variant, kit, bytes, stopwatch);
  };
  const { rows, series, omissions } = await measureTogether(session.world, settings, prepare, progress);
  const savings = savingsOf(series, PAIRS);
  const notes = [...formatSavings(savings), formatOverheads(rows), METHOD];
  return { headline: headlineOf(session, savings), rows, savings, omissions, notes };
}

export const allreduce: Benchmark = {
  name: 'allreduce',
  title: 'The time of one allreduce',
  defaults: {
    sizes: [8, KiB, 16 * KiB, 256 * KiB, 2 * MiB, 4 * MiB],
    variants: Object.keys(VARIANTS),
    iterations: 11,
  },
  speedUps: [],
  parallel: true,
  elementBytes: Float64Array.BYTES_PER_ELEMENT,
  // The paper's variants differ only over verbs, which `auto` would not use on one host.
  run: onEveryRank('allreduce', measureAllreduce, verbsIfPossible),
};
