// Measuring on several ranks, which must all make the same calls.
import { KiB } from '../../base/size.js';
import type { Communicator } from '../../mpi/communicator.js';
import type { Progress, Settings } from '../benchmark.js';
import { isUnavailable, measure, type Sample, type Sampler, Unavailable } from '../measure.js';
import { OVERHEADS, type Overheads, overheadsFrom } from '../overheads.js';

/** Calls of up to this size are too short to time singly, and their data is in the cache either way. */
const MAX_BACK_TO_BACK = 4 * KiB;
const BATCH_NS = 5e6;
const CALLS_IN_A_ROW = { least: 4, most: 4000 };
const SINGLE_CALLS = { least: 1, most: 100 };

/** One rank's part in one variant at one size. */
export interface Exercise {
  /** What this rank's time for one call adds to the reported time. */
  readonly weight: number;
  /** Writes an input that differs throughout from that of the previous `turn`. */
  write(turn: number): void;
  call(): Promise<unknown>;
  /** Reads all of the output. */
  isRight(turn: number): boolean;
  /** Precedes the timed calls of a turn. */
  before?(): Promise<void>;
  /** Follows them once every rank has returned, and gives their overheads on this rank. */
  after?(): Overheads;
}

/** Makes something on every rank. If any host cannot, all throw `Unavailable` with the lowest such rank's reason. */
async function agreed<T>(world: Communicator, make: () => T | Promise<T>): Promise<T> {
  let made: T | undefined;
  let reason = '';
  const refuser = Int32Array.of(world.size);
  try {
    made = await make();
  } catch (thrown) {
    if (!isUnavailable(thrown)) throw thrown;
    reason = thrown.message;
    refuser[0] = world.rank;
  }
  await world.allreduce(refuser, { op: 'min' });
  const [root] = refuser;
  if (root === world.size) return made as T;

  const length = Int32Array.of(Buffer.byteLength(reason));
  await world.broadcast(length, { root });
  const text = Buffer.alloc(length[0], reason);
  await world.broadcast(text, { root });
  throw new Unavailable(root === 0 ? text.toString() : `On rank ${root}: ${text}`);
}

async function timeCalls(exercise: Exercise, calls: number): Promise<number> {
  const start = process.hrtime.bigint();
  for (let call = 0; call < calls; call++) await exercise.call();
  return Number(process.hrtime.bigint() - start);
}

/** Every rank's sampler gives the same time, and sizes the next batch by it. */
export function samplerOf(world: Communicator, exercise: Exercise, variant: string, bytes: number): Sampler {
  const inARow = bytes <= MAX_BACK_TO_BACK;
  const { least, most } = inARow ? CALLS_IN_A_ROW : SINGLE_CALLS;
  let calls = least;
  let turn = 0;

  // The barriers keep one rank's writing and reading out of another's time.
  async function takeTurn(): Promise<Sample> {
    exercise.write(++turn);
    await exercise.before?.();
    await world.barrier();
    const ns = await timeCalls(exercise, inARow ? calls : 1);
    await world.barrier();
    const overheads = exercise.after?.();
    if (!exercise.isRight(turn))
      throw new Error(`Rank ${world.rank} got wrong data from ${variant} at ${bytes} bytes.`);
    return { ns, overheads };
  }

  return async () => {
    const turns: Sample[] = [];
    while (turns.length < (inARow ? 1 : calls)) turns.push(await takeTurn());
    const perCall = (nsOf: (sample: Sample) => number): number =>
      turns.reduce((sum, sample) => sum + nsOf(sample), 0) / calls;
    const own = perCall(({ ns }) => ns);
    const spent = OVERHEADS.map((overhead) => perCall(({ overheads }) => overheads?.[overhead] ?? 0));
    const shared = Float64Array.of(own / world.size, ...[own, ...spent].map((ns) => ns * exercise.weight));
    await world.allreduce(shared);
    const [mean, ns, ...overheads] = shared;
    calls = Math.max(least, Math.min(most, Math.floor(BATCH_NS / mean)));
    return { ns, overheads: exercise.after && overheadsFrom((_, index) => overheads[index]) };
  };
}

/** `prepare` must send nothing. Only it can leave a measurement out: a later refusal may not reach every rank. */
export async function measureTogether(
  world: Communicator,
  settings: Settings,
  prepare: (variant: string, bytes: number) => Exercise | Promise<Exercise>,
  progress: Progress,
): ReturnType<typeof measure> {
  // Opens the connections while the memlock limit still has room for them.
  await world.barrier();
  await world.allreduce(new Int32Array(1));
  return measure(
    settings,
    async (variant, bytes) => samplerOf(world, await agreed(world, () => prepare(variant, bytes)), variant, bytes),
    progress,
    (thrown) => thrown instanceof Unavailable,
  );
}
