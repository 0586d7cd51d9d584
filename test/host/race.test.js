import { describe, expect, test } from 'vitest';
import { ratioOf, seriesOf, spreadOf } from '../../scripts/race/figures.js';
import { parseCpuList } from '../../scripts/race/machine.js';
import {
  BLOCKING,
  LIMIT,
  MPI4PY,
  MPICH,
  OPEN_MPI,
  OPEN_MPI_UCX,
  ORDINARY,
  PERFTEST,
  POOL,
} from '../../scripts/race/names.js';
import {
  COLLECTIVE_SIZES,
  heat,
  heatsFor,
  MESSAGE_SIZES,
  orderOfRound,
  parseSizes,
  SIZES,
} from '../../scripts/race/plan.js';
import { drawPlot } from '../../scripts/race/plot.js';
import { formatSuite, formatTargets } from '../../scripts/race/report.js';
import { mergeRecords } from '../../scripts/race/saved.js';
import { digestSolve, disagreements } from '../../scripts/race/solver.js';
import { COLLECTIVE_SUITES, entriesOf, SUITES } from '../../scripts/race/suites.js';
import { formatSummary } from '../../scripts/race/summary.js';
import { judge } from '../../scripts/race/targets.js';

const KiB = 1024;
const MiB = 1024 * KiB;

const rounds = (suite, bytes, contender, times, setting) =>
  times.map((ns, round) => ({ suite, bytes, contender, setting, round, samples: [ns / 2, ns, ns * 9] }));
const field = (suite, bytes, times) => Object.entries(times).flatMap(([who, ns]) => rounds(suite, bytes, who, [ns]));
const target = (records, start) => judge(records).find(({ work }) => work.startsWith(start));
/** Records in which `ours` has the given speeds against Open MPI, the faster peer. */
const sweep = (suite, ours, speedAt, sizes = SIZES) =>
  sizes.flatMap((bytes) => field(suite, bytes, { [ours]: 100 / speedAt(bytes), [OPEN_MPI]: 100, [MPICH]: 999 }));

describe('the plan', () => {
  test('covers 8 B, the powers of 4 up to 64 MiB, and 2 MiB', () => {
    expect(SIZES).toEqual(parseSizes('64M,8,16,64,256,1K,4K,16K,64K,256K,1M,2M,4M,16M,8'));
    expect([SIZES.length, SIZES[0], SIZES.at(-1)]).toEqual([14, 8, 64 * MiB]);
  });

  test.each(['', '0', '12', '65M', '8,', 'big'])('refuses the sizes %j', (list) => {
    expect(() => parseSizes(list)).toThrow(/--sizes/);
  });

  test('batches small calls only', () => {
    expect([8, 16 * KiB, MiB].map((bytes) => heat('w', bytes, 2, 3))).toEqual([
      'w:8:256:2:3',
      'w:16384:8:2:3',
      'w:1048576:1:2:3',
    ]);
  });

  test("streams osu_bw's window, and never fewer than 4 messages", () => {
    const windowOf = (bytes) => Number(heat('stream', bytes, 2, 3).split(':')[2]);
    expect([8, 64 * KiB, 256 * KiB, MiB, 4 * MiB].map(windowOf)).toEqual([64, 64, 16, 4, 4]);
  });

  test('warms a stream with as many calls as the others, to within a window', () => {
    expect(heatsFor('ping-pong', [])).toEqual([
      'ping-pong:8:256:40:0',
      'ping-pong:16384:8:300:0',
      'ping-pong:262144:1:1500:0',
      'ping-pong:32768:4:4000:0',
      'ping-pong:256:256:400:0',
      'ping-pong:8:256:400:0',
    ]);
    expect(heatsFor('stream', [])).toEqual([
      'stream:8:64:160:0',
      'stream:16384:64:38:0',
      'stream:262144:16:94:0',
      'stream:32768:64:250:0',
      'stream:256:64:1600:0',
      'stream:8:64:1600:0',
    ]);
  });

  test.each([
    ['ping-pong', undefined, 64 * MiB],
    ['sendrecv', undefined, 4 * MiB],
    ['stream', undefined, 4 * MiB],
    ['alltoall', undefined, 16 * MiB],
    ['barrier', [8], 0],
    ['stream', [8, 16 * MiB], 16 * MiB],
  ])('%s with the sizes %j ends at %d bytes', (suite, sizes, bytes) => {
    expect(entriesOf(suite, { cpus: [0, 1], sizes })[0].command.at(-1)).toMatch(`${suite}:${bytes}:`);
  });

  test('runs the chosen contenders in all their settings, and no blocking calls in a stream', () => {
    const chosen = (suite) =>
      entriesOf(suite, { cpus: [0, 1], contenders: [BLOCKING, MPI4PY] }).map(({ contender }) => contender);
    expect(chosen('sendrecv')).toEqual([BLOCKING, MPI4PY, MPI4PY]);
    expect(chosen('stream')).toEqual([MPI4PY, MPI4PY]);
    expect(chosen('memory')).toEqual([]);
  });

  test('starts each round with another contender', () => {
    expect([0, 1, 2, 3].map((round) => orderOfRound([...'abc'], round).join(''))).toEqual(['abc', 'bca', 'cab', 'abc']);
  });

  test.each(['ping-pong', 'sendrecv', 'stream', ...COLLECTIVE_SUITES, 'crowded', 'new-buffers'])(
    '%s gives everyone the same job',
    (suite) => {
      const jobs = SUITES[suite].entries({ cpus: [2, 5], sizes: SIZES, openMpi5: '/peer' }).map(({ command }) => {
        const start = command.indexOf('-n');
        return [...command.slice(start, start + 5), ...command.filter((word) => /(:\d+){4}$/.test(word))].join(' ');
      });
      expect(jobs.length).toBeGreaterThan(2);
      expect(jobs[0]).toMatch(/^-n \d bash .*pin\.sh \d,\d \S+:/);
      expect(new Set(jobs).size).toBe(1);
    },
  );

  test('reads lists of CPUs', () => {
    expect(parseCpuList('\t0-2,8,10-11\n')).toEqual([0, 1, 2, 8, 10, 11]);
  });
});

describe('the figures', () => {
  test("take a peer's fastest setting by its median, not by its luckiest round", () => {
    const records = [...rounds('s', 8, MPICH, [1, 50, 50], 'lucky'), ...rounds('s', 8, MPICH, [30, 20, 10], 'steady')];
    const series = seriesOf(records, 's', 8, MPICH);
    expect(series).toMatchObject({ setting: 'steady', ns: 20 });
    expect(spreadOf(series)).toBe(0.5);
  });

  test('pair the rounds, and favour neither side', () => {
    expect(ratioOf({ rounds: [2, 20, 30] }, { rounds: [1, 10, 1] })).toBe(2);
    expect(ratioOf({ rounds: [1, 4] }, { rounds: [1, 1] })).toBe(2);
    expect(ratioOf({ rounds: [1, 1] }, { rounds: [1, 4] })).toBe(0.5);
  });

  test('show a loss as a loss', () => {
    const records = field('allreduce', 8, {
      [POOL]: 400,
      [ORDINARY]: 800,
      [OPEN_MPI]: 300,
      [MPICH]: 200,
      [LIMIT]: 100,
    });
    expect(formatSuite(records, 'allreduce')).toMatch(/0\.500× +0\.250× +4\.00× +MPICH$/);
  });

  test('leave sizes above 16 MiB out of the mean, and say so', () => {
    const records = sweep('allreduce', POOL, (bytes) => (bytes > 16 * MiB ? 9 : 0.5));
    expect(formatSuite(records, 'allreduce')).toMatch(/geometric mean to 16 MiB +0\.500×$/);
  });

  test('compare with mpi4py apart, even where it beats C', () => {
    const records = field('ping-pong', 8, { [POOL]: 100, [OPEN_MPI]: 300, [MPICH]: 200, [MPI4PY]: 50 });
    expect(formatSuite(records, 'ping-pong')).toMatch(/2\.00× +0\.500× +MPICH$/);
    expect(target(records, 'Ping-pong, 8 B').measured).toBe('2.00×');
  });

  test.each([
    ['ping-pong', field('ping-pong', 8, { [POOL]: 100, [OPEN_MPI]: 100, [MPICH]: 100 }), 'Ping-pong, blocking'],
    ['low-rate', [], 'Receiving 100 messages a second, blocking'],
  ])('of %s name the calls that a build lacks', (suite, others, work) => {
    const records = [...others, { suite, contender: BLOCKING, round: 0, lacks: ['sendSync', 'recvSync'] }];
    const lines = formatSuite(records, suite).split('\n');
    expect(lines.filter((line) => line.includes('blocking'))).toEqual([
      'Not run: pool arrays, blocking: this build lacks sendSync and recvSync',
    ]);
    expect(target(records, work).verdict).toBe('not run');
  });
});

describe('the targets', () => {
  test.each([
    [200, 50, '2.00×, 2.00×', 'met'],
    [100, 80, '1.00×, 1.25×', 'met'],
    [199, 79, '1.99×, 1.27×', 'missed'],
  ])('a large ping-pong in 100 ns, against a faster peer of %d and a limit of %d', (peer, limit, measured, verdict) => {
    const records = field('ping-pong', 2 * MiB, { [POOL]: 100, [OPEN_MPI]: 999, [MPICH]: peer, [LIMIT]: limit });
    expect(target(records, 'Large ping-pong, 2 MiB')).toMatchObject({ measured, verdict });
  });

  test.each([
    ['Emulated RDMA write', 'write', MiB, PERFTEST, 95],
    ['Emulated allreduce', 'new-buffers', 4 * MiB, OPEN_MPI_UCX, 115],
    ['Allreduce, 8 ranks on 2 cores, 8 B', 'crowded', 8, OPEN_MPI, 125],
    ['Allreduce, 8 ranks on 2 cores, 1 MiB', 'crowded', MiB, OPEN_MPI, 125],
  ])('%s turns at its threshold', (work, suite, bytes, peer, threshold) => {
    const verdict = (ns) => target(field(suite, bytes, { [POOL]: 100, [peer]: ns }), work).verdict;
    expect([verdict(threshold + 0.1), verdict(threshold - 0.1)]).toEqual(['met', 'missed']);
  });

  test.each([
    ['Ping-pong, blocking, 8 B', 8, BLOCKING, 100],
    ['Ping-pong, 8 B', 8, POOL, 70],
    ['Ping-pong, 16 KiB', 16 * KiB, POOL, 160],
    ['Ping-pong, 64 KiB', 64 * KiB, POOL, 160],
    ['Ping-pong, 256 KiB', 256 * KiB, POOL, 160],
    ['Ping-pong, 1 MiB', MiB, POOL, 160],
  ])('%s turns at its threshold against the faster C peer', (work, bytes, ours, threshold) => {
    const verdict = (peers) => target(field('ping-pong', bytes, { [ours]: 100, ...peers }), work).verdict;
    expect(verdict({ [OPEN_MPI]: 999, [MPICH]: threshold + 0.1 })).toBe('met');
    expect(verdict({ [OPEN_MPI]: 999, [MPICH]: threshold - 0.1 })).toBe('missed');
    expect(verdict({ [OPEN_MPI]: threshold - 0.1, [MPICH]: 999 })).toBe('missed');
    expect(verdict({ [OPEN_MPI]: 999 })).toBe('not run');
  });

  test.each([
    ['Allreduce, blocking, 8 B', 'allreduce', BLOCKING, 1, [8]],
    ['Barrier, blocking', 'barrier', BLOCKING, 1, [0]],
    ['Allreduce to 16 MiB, geometric mean', 'allreduce', POOL, 1.7, SIZES],
    ['Broadcast to 16 MiB, geometric mean', 'broadcast', POOL, 1.2, SIZES],
    ['Reduce to 16 MiB, geometric mean', 'reduce', POOL, 1.2, SIZES],
    ['Allgather to 16 MiB, geometric mean', 'allgather', POOL, 1.2, SIZES],
    ['Alltoall to 16 MiB, geometric mean', 'alltoall', POOL, 1.2, SIZES],
    ['Ping-pong of ordinary arrays to 16 MiB, geometric mean', 'ping-pong', ORDINARY, 1, SIZES],
    ['Allreduce of ordinary arrays to 16 MiB, geometric mean', 'allreduce', ORDINARY, 1, SIZES],
    ['Allreduce to 16 MiB, worst size', 'allreduce', POOL, 0.7, SIZES],
    ['Ping-pong of ordinary arrays to 16 MiB, worst size', 'ping-pong', ORDINARY, 0.7, SIZES],
    ['Allreduce of ordinary arrays to 16 MiB, worst size', 'allreduce', ORDINARY, 0.7, SIZES],
  ])('%s turns at its speed, and needs its last size', (work, suite, ours, least, sizes) => {
    const verdict = (speed, ran) =>
      target(
        sweep(suite, ours, (bytes) => (bytes > 16 * MiB ? 0.01 : speed), ran),
        work,
      ).verdict;
    expect([verdict(least + 0.01, sizes), verdict(least - 0.01, sizes)]).toEqual(['met', 'missed']);
    expect(verdict(9, sizes.slice(0, -2))).toBe('not run');
  });

  describe('for all messages', () => {
    const race = (speedAt, sizes = MESSAGE_SIZES) =>
      ['ping-pong', 'sendrecv', 'stream'].flatMap((suite) =>
        sizes.flatMap((bytes) =>
          field(suite, bytes, { [POOL]: 100 / speedAt(suite, bytes), [OPEN_MPI]: 100, [MPICH]: 999 }),
        ),
      );
    const results = (records) =>
      judge(records)
        .filter(({ work }) => work.startsWith('Messages'))
        .map(({ measured, verdict }) => `${measured} ${verdict}`);

    test('take the geometric mean of the three suites', () => {
      const withStream = (stream) => results(race((suite) => ({ 'ping-pong': 2, sendrecv: 0.51, stream })[suite]))[0];
      expect([withStream(1.75), withStream(1.65)]).toEqual(['1.21× met', '1.19× missed']);
    });

    test('name the worst size, and ignore those above 4 MiB', () => {
      const worst = (speed) =>
        results(
          race((suite, bytes) => (bytes > 4 * MiB ? 0.1 : suite === 'stream' && bytes === KiB ? speed : 2), SIZES),
        )[1];
      expect([worst(0.51), worst(0.49)]).toEqual(['0.510× (stream, 1 KiB) met', '0.490× (stream, 1 KiB) missed']);
    });

    test('are not judged if a size is missing', () => {
      expect(results(race(() => 2, MESSAGE_SIZES.slice(1)))).toEqual(['- not run', '- not run']);
    });
  });

  test('allow a slow receiver 5% of a core, and show only for the suites that ran', () => {
    const records = [
      { suite: 'low-rate', contender: POOL, perSecond: 100, share: 0.05 },
      { suite: 'low-rate', contender: BLOCKING, perSecond: 100, share: 0.051 },
    ];
    expect(formatTargets(records).split('\n').slice(1)).toEqual([
      expect.stringMatching(/second +≤.* 5\.00% +met$/),
      expect.stringMatching(/blocking +≤.* 5\.10% +missed$/),
    ]);
  });

  test('are never met by default, or because a peer failed', () => {
    expect(new Set(judge([]).map(({ verdict }) => verdict))).toEqual(new Set(['not run']));
    const records = [
      ...field('crowded', MiB, { [POOL]: 1, [OPEN_MPI]: 100 }),
      { suite: 'crowded', contender: OPEN_MPI, setting: 'ring', round: 0, failure: 'ended with status 1' },
    ];
    expect(target(records, 'Allreduce, 8 ranks on 2 cores, 1 MiB').verdict).toBe('not run');
    expect(formatSuite(records, 'crowded')).toContain('FAILED: Open MPI (ring): ended with status 1');
  });

  test('judge memory and idleness by the worse rank', () => {
    const calm = { resident: [100, 101], idleShare: 0.001 };
    const verdicts = (other) =>
      judge([{ suite: 'memory', ranks: [calm, other] }])
        .slice(-2)
        .map(({ verdict }) => verdict);
    expect(verdicts({ ...calm, resident: [100, 103] })).toEqual(['missed', 'met']);
    expect(verdicts({ ...calm, idleShare: 0.01 })).toEqual(['met', 'missed']);
  });
});

describe('the solver', () => {
  const solve = (contender, outcome) => ({
    suite: 'cg',
    contender,
    round: 0,
    width: 64,
    iterations: 9,
    residual: 1e-8,
    ...outcome,
  });
  // Rank 1 starts late, and rank 0 comes late to the second call.
  const clocks = [...[0, 10, 125, 300, 302, 310], ...[100, 120, 123, 200, 307, 320]];
  const digest = (scale) => digestSolve({ ...solve(), ranks: 2, clocks: clocks.map((ns) => scale * ns) });

  test('tells communication from the wait for a rank that computes', () => {
    expect(digest(1)).toMatchObject({ samples: [5 + 7], inCalls: (25 + 2 + 3 + 107) / 2, total: 220 });
  });

  test('stands in the summary with its communication and its whole time', () => {
    const records = [solve(POOL, digest(2)), solve(MPICH, digest(1)), solve(OPEN_MPI, digest(3))];
    expect(formatSummary(records).split('\n').at(-1)).toBe(
      '| 64 × 64 | 9 | 24.0 ns (440 ns) |  |  | 12.0 ns (220 ns) |',
    );
  });

  test('shows each of its times', () => {
    const text = formatSuite([solve(POOL, digest(2)), solve(MPICH, digest(1))], 'cg');
    expect(text.match(/(?<=^64 × 64, 9 +)\S+ ns/gm)).toEqual(['24.0 ns', '137 ns', '440 ns']);
  });

  test.each([
    [{ residual: 1.009e-8 }, []],
    [{ width: 128, iterations: 20 }, []],
    [{ residual: 1.011e-8 }, [MPICH]],
    [{ iterations: 10 }, [MPICH]],
  ])('with %j beside our solve fails %j', (outcome, failed) => {
    expect(disagreements([solve(POOL), solve(MPICH, outcome)]).map(({ contender }) => contender)).toEqual(failed);
  });
});

describe('saved races', () => {
  const failure = { suite: 'scan', contender: MPICH, failure: 'ended with status 1' };
  const first = [...sweep('scan', POOL, () => 1, [8, 16]), ...sweep('reduce', POOL, () => 1, [8]), failure];

  test("give each size from the last that has it, and never pair one's rounds with another's", () => {
    const second = field('scan', 8, { [POOL]: 5 });
    const merged = mergeRecords([first, second]);
    expect(merged.filter(({ suite, bytes }) => suite === 'scan' && bytes === 8)).toEqual(second);
    expect(merged).toHaveLength(first.length - 3 + 1);
  });

  test('keep a failure until its suite has been run again in full', () => {
    const after = (sizes) => mergeRecords([first, sweep('scan', POOL, () => 2, sizes)]);
    expect(after([8])).toContain(failure);
    expect(after([8, 16])).not.toContain(failure);
  });
});

test('the summary gives a mean only of all sizes, and a speed only against both peers', () => {
  const records = [
    ...sweep('reduce', POOL, (bytes) => (bytes === 8 ? 2 ** -13 : 1), COLLECTIVE_SIZES),
    ...sweep('barrier', BLOCKING, () => 2, [0]),
    ...sweep('scan', ORDINARY, () => 3, [KiB]),
    ...field('scan', 8, { [ORDINARY]: 1, [MPICH]: 9 }),
  ];
  expect(formatSummary(records).split('\n').slice(-3)).toEqual([
    '| barrier | – / 2.00 / – |  |  |  |  |  |',
    `| reduce | 0.00 / – / – |${' 1.00 / – / – |'.repeat(4)} 0.50 / – / – |`,
    '| scan |  | – / – / 3.00 |  |  |  |  |',
  ]);
});

describe('the plot', () => {
  const machine = { processor: '<b>&', Node: '20', [OPEN_MPI]: '4', [MPICH]: '4' };

  test('puts twice and half the speed equally far above and below the line at 1', () => {
    const svg = drawPlot(
      sweep('reduce', POOL, (bytes) => (bytes === 8 ? 0.5 : 2), [8, MiB]),
      machine,
    );
    const even = Number(svg.match(/d="M\S+ (\S+)H\S+" stroke="#1a1a1a"/)[1]);
    const [slow, fast] = [...svg.matchAll(/translate\(\S+ (\S+)\)" fill/g)].slice(-2).map(([, y]) => y - even);
    expect(slow).toBeGreaterThan(0);
    expect(fast).toBeCloseTo(-slow);
  });

  test("keeps the machine's name as text", () => {
    expect(
      drawPlot(
        sweep('reduce', POOL, () => 1),
        machine,
      ),
    ).toContain('&lt;b&gt;&amp;');
  });

  test('says what it needs', () => {
    expect(() => drawPlot(field('reduce', 8, { [POOL]: 1, [MPICH]: 1 }), machine)).toThrow(/--plot needs .* both/);
  });
});
