// Latency and bandwidth between the first rank and the last, which a launcher is likeliest to put on two hosts.
import { MiB } from '../../base/size.js';
import type { Communicator } from '../../mpi/communicator.js';
import type { Benchmark } from '../benchmark.js';
import { onEveryRank } from './session.js';
import { type Exercise, measureTogether } from './together.js';

type Allocate = (world: Communicator, bytes: number) => Buffer;
/** Is called on the two ranks that take part. */
type Part = (world: Communicator, peer: number, bytes: number, allocate: Allocate) => Exercise;

const VARIANTS: Record<string, Allocate> = {
  pool: (world, bytes) => world.alloc(bytes),
  ordinary: (_, bytes) => Buffer.alloc(bytes),
};

/** A prime, so that a piece in the wrong place shows. */
const PERIOD = 251;
const MAX_WINDOW = 64;
const WINDOW_BYTES = 4 * MiB;

const ONLOOKER: Exercise = { weight: 0, write: () => {}, call: async () => {}, isRight: () => true };

function patternOf(seed: number): Uint8Array {
  return new Uint8Array(PERIOD).map((_, i) => seed + i);
}

export function hasPattern(buffer: Buffer, seed: number): boolean {
  const head = Math.min(PERIOD, buffer.length);
  return (
    buffer.subarray(0, head).equals(patternOf(seed).subarray(0, head)) &&
    buffer.subarray(head).equals(buffer.subarray(0, buffer.length - head))
  );
}

export const pingPong: Part = (world, peer, bytes, allocate) => {
  const [input, output] = [allocate(world, bytes), allocate(world, bytes)];
  const [to, from] = [{ to: peer }, { from: peer }];
  const leads = world.rank === 0;
  const ping = async (): Promise<void> => {
    await world.send(input, to);
    await world.recv(output, from);
  };
  const pong = async (): Promise<void> => {
    await world.recv(output, from);
    await world.send(input, to);
  };
  return {
    weight: leads ? 1 / 2 : 0,
    write: (turn) => input.fill(patternOf(turn + world.rank)),
    call: leads ? ping : pong,
    isRight: (turn) => hasPattern(output, turn + peer),
  };
};

/** Each message of a window has memory of its own, so that all can be checked. */
export const stream: Part = (world, peer, bytes, allocate) => {
  const window = Math.max(2, Math.min(MAX_WINDOW, Math.floor(WINDOW_BYTES / bytes)));
  const whole = allocate(world, window * bytes);
  const messages = Array.from({ length: window }, (_, i) => whole.subarray(i * bytes, (i + 1) * bytes));
  const receipt = Buffer.alloc(0);
  const [to, from] = [{ to: peer }, { from: peer }];
  if (world.rank === 0) {
    return {
      weight: 1 / window,
      write: (turn) => whole.fill(patternOf(turn)),
      call: () => Promise.all([world.recv(receipt, from), ...messages.map((message) => world.send(message, to))]),
      isRight: () => true,
    };
  }
  return {
    ...ONLOOKER,
    async call(): Promise<void> {
      await Promise.all(messages.map((message) => world.recv(message, from)));
      await world.send(receipt, to);
    },
    isRight: (turn) => hasPattern(whole, turn),
  };
};

function pairBenchmark(name: string, title: string, part: Part, method: string): Benchmark {
  return {
    name,
    title,
    defaults: {
      sizes: [8, ...Array.from({ length: 9 }, (_, step) => 64 * 4 ** step)],
      variants: Object.keys(VARIANTS),
      iterations: 11,
    },
    speedUps: [{ of: 'pool', over: 'ordinary' }],
    parallel: true,
    run: onEveryRank(name, async ({ world }, settings, progress) => {
      const last = world.size - 1;
      const takesPart = world.rank === 0 || world.rank === last;
      const prepare = (variant: string, bytes: number): Exercise =>
        takesPart ? part(world, last - world.rank, bytes, VARIANTS[variant]) : ONLOOKER;
      const measured = await measureTogether(world, settings, prepare, progress);
      return { ...measured, notes: [`Between ranks 0 and ${last}. ${method}`] };
    }),
  };
}

export const latency: Benchmark = pairBenchmark(
  'latency',
  'The time for a message to reach another rank',
  pingPong,
  'Each time is half of a round trip.',
);

export const bandwidth: Benchmark = {
  ...pairBenchmark(
    'bandwidth',
    'The rate of a stream of messages to another rank',
    stream,
    `From 2 to ${MAX_WINDOW} messages are sent at once, and then acknowledged. A row's time is that of one.`,
  ),
  showsRates: true,
};
