import { spawnSync } from 'node:child_process';
import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { RdmaError } from '../../dist/base/errors.js';
import { allreduce, measureAllreduce, sumOn } from '../../dist/bench/mpi/allreduce.js';
import { bandwidth, hasPattern, pingPong, stream } from '../../dist/bench/mpi/pair.js';
import { measureTogether, samplerOf } from '../../dist/bench/mpi/together.js';
import { Stopwatch } from '../../dist/bench/overheads.js';
import { environmentOf, formatReport } from '../../dist/bench/report.js';
import { poolAllocator } from '../../dist/mpi/collectives/scratch.js';
import { ROOT } from '../support/process.js';
import { withSimulation } from '../support/simulation.js';

const MiB = 2 ** 20;
const LARGE = 5000;
const ignore = () => {};
const row = (variant, bytes, p50Ns) => ({ variant, bytes, p50Ns, p99Ns: p50Ns, iterations: 1 });
const onRanks = (size, program) => withSimulation(size, {}, ({ ranks }) => Promise.all(ranks.map(program)));
const idle = { weight: 1, write: ignore, call: async () => {}, isRight: () => true };
const node = (...args) => spawnSync(process.execPath, args, { cwd: ROOT, encoding: 'utf8', timeout: 50_000 });

describe('ranks that measure together', () => {
  const settings = { sizes: [LARGE], variants: ['a', 'b'], iterations: 1 };

  test('all leave out what one cannot do, with the reason of the lowest', async () => {
    const results = await onRanks(3, (world) => {
      const prepare = (variant) => {
        if (variant === 'a' && world.rank > 0) throw new RdmaError('ERR_NO_MODULE', `No module on nœud ${world.rank}.`);
        return idle;
      };
      return measureTogether(world, settings, prepare, ignore);
    });
    expect(results[0].rows).toMatchObject([{ variant: 'b' }]);
    expect(results[0].omissions).toEqual([{ variant: 'a', bytes: LARGE, reason: 'On rank 1: No module on nœud 1.' }]);
    expect(results).toEqual([results[0], results[0], results[0]]);
  });

  test('report the overheads of one call, as the mean of all ranks', async () => {
    const results = await onRanks(2, (world) => {
      let calls = 0;
      const exercise = {
        ...idle,
        weight: 1 / 2,
        before: async () => (calls = 0),
        call: async () => calls++,
        after: () => ({ registrationNs: calls * 100 * (world.rank + 1), deregistrationNs: calls * 7, unmapNs: calls }),
      };
      return measureTogether(world, { ...settings, sizes: [8, LARGE], variants: ['a'] }, () => exercise, ignore);
    });
    expect(results[0].rows).toMatchObject(new Array(2).fill({ registrationNs: 150, deregistrationNs: 7, unmapNs: 1 }));
  });

  test('end at a refusal in the middle of a call', async () => {
    const refused = { ...idle, call: () => Promise.reject(new RdmaError('ERR_MEMLOCK', 'Raise memlock.')) };
    const run = onRanks(1, (world) => measureTogether(world, settings, () => refused, ignore));
    await expect(run).rejects.toThrow('Raise memlock.');
  });

  test.each([
    [8, /^(wc{4,}r){2}$/],
    [LARGE, /^(wcr){2,}$/],
  ])('write before and read after the calls of %i bytes', async (bytes, order) => {
    let log = '';
    const note = (letter) => () => (log += letter);
    const exercise = { weight: 1, write: note('w'), call: note('c'), isRight: note('r') };
    await onRanks(1, async (world) => {
      const sample = samplerOf(world, exercise, 'a', bytes);
      await sample();
      await sample();
    });
    expect(log).toMatch(order);
  });
});

describe('checks', () => {
  const allocate = (_, bytes) => Buffer.alloc(bytes);
  const kitOf = (world) => ({ arrays: new Float64Array(2 * LARGE), scratch: poolAllocator(world.pool) });

  test.each([
    ['latency', (world) => pingPong(world, 1 - world.rank, LARGE, allocate)],
    ['bandwidth', (world) => stream(world, 1 - world.rank, LARGE, allocate)],
    ['allreduce', (world) => sumOn({ world }, 'preregistered', kitOf(world), LARGE)],
  ])('%s notices output that is left from the call before', async (name, exerciseOf) => {
    let samples = 0;
    const run = onRanks(2, async (world) => {
      const exercise = exerciseOf(world);
      const sample = samplerOf(world, exercise, name, LARGE);
      await sample();
      samples++;
      exercise.call = async () => {};
      await sample();
    });
    await expect(run).rejects.toThrow(`got wrong data from ${name} at ${LARGE} bytes`);
    expect(samples).toBe(2);
  });

  test('a pattern is broken by any one byte', () => {
    const buffer = Buffer.from(Array.from({ length: 600 }, (_, i) => 9 + (i % 251)));
    expect(hasPattern(buffer, 9)).toBe(true);
    expect([...buffer.keys()].filter((i) => hasPattern(Buffer.from(buffer).fill(buffer[i] ^ 1, i, i + 1), 9))).toEqual(
      [],
    );
  });

  test.each([
    ['cached', 1, '1 registrations'],
    ['preregistered', 1, '1 registrations'],
    ['linux', 0, '-1 registrations'],
    ['offloaded', 0, '-2 offloaded calls'],
  ])('%s may not register %i times a call', async (variant, each, message) => {
    const run = onRanks(2, async (world) => {
      const counters = { registrations: 0 };
      const kit = kitOf(world);
      const { take } = kit.scratch;
      kit.scratch.take = (bytes) => {
        counters.registrations += each;
        return take(bytes);
      };
      const exercise = sumOn({ world, device: { stats: () => counters } }, variant, kit, LARGE);
      const sample = samplerOf(world, exercise, variant, LARGE);
      await sample();
      await sample();
    });
    await expect(run).rejects.toThrow(` ${message}`);
  });
});

test("a call's overheads include the work that it put off, and none of what came before", async () => {
  const results = await onRanks(2, async (world) => {
    let now = 0n;
    const stopwatch = new Stopwatch(() => now);
    const spend = (overhead) => stopwatch.time(overhead, () => (now += 10n));
    const kit = {
      arrays: new Float64Array(2 * LARGE),
      scratch: poolAllocator(world.pool),
      settle: () => spend('deregistrationNs'),
    };
    spend('registrationNs');
    return samplerOf(world, sumOn({ world }, 'ordinary', kit, LARGE, stopwatch), 'ordinary', LARGE)();
  });
  expect(results[0].overheads).toEqual({ registrationNs: 0, deregistrationNs: 10, unmapNs: 0 });
});

test('without a device, allreduce compares the pool with ordinary arrays', async () => {
  const settings = { ...allreduce.defaults, sizes: [8, 40_000], iterations: 1 };
  const [{ rows, omissions, savings }] = await onRanks(3, (world) => measureAllreduce({ world }, settings, ignore));
  expect(rows).toMatchObject(
    settings.sizes.flatMap((bytes) => ['preregistered', 'ordinary'].map((variant) => ({ variant, bytes }))),
  );
  expect(savings).toMatchObject(
    settings.sizes.map((bytes) => ({ variant: 'preregistered', baseline: 'ordinary', bytes })),
  );
  expect(omissions.map(({ reason }) => reason)).toEqual(new Array(8).fill(expect.stringContaining('No RDMA device')));
});

describe('text', () => {
  test('gives bandwidth as a rate, also with no device', () => {
    const environment = environmentOf(undefined);
    expect(environment).toMatchObject({ device: null, emulated: false });
    const text = formatReport(bandwidth, { environment, rows: [row('pool', MiB, 1e6)] });
    expect(text).toMatch(/with no RDMA device.*1 MiB +1,050 MB\/s$/s);
  });
});

test.each([
  [['allreduce', '--sizes', '12'], 'multiples of 8 bytes for --sizes'],
  [['latency', '--ranks', '1'], 'for --ranks'],
  [['bandwidth', '--transport', 'udp'], 'auto, verbs, shm'],
  [['reg', '--ranks', '2'], 'unknown option'],
])('bench %j is refused before any rank starts', (args, message) => {
  const { status, stderr } = node('dist/cli/main.js', 'bench', ...args);
  expect(stderr).toContain(message);
  expect(stderr).not.toContain('ended with status');
  expect(status).toBe(2);
});

test.each(['heat.js', 'gradient-descent.js'])('%s runs without a launcher', (name) => {
  const { status, stdout } = node(join('examples', name));
  expect(stdout).toContain('on 1 rank(s)');
  expect(status).toBe(0);
});
