import { describe, expect, test } from 'vitest';
import { copyBytes } from '../../dist/base/copy.js';
import { RdmaError } from '../../dist/base/errors.js';
import { batchOf, roomForBatch, withOffloads } from '../../dist/bench/batch.js';
import { measure, Unavailable } from '../../dist/bench/measure.js';
import { formatPayOff, reg } from '../../dist/bench/reg/index.js';
import {
  addressSampler,
  allocateArrays,
  linuxSampler,
  poolSizeFor,
  SizedPool,
  viewSampler,
} from '../../dist/bench/reg/samplers.js';
import { formatOmissions, formatReport } from '../../dist/bench/report.js';
import { parseSettings } from '../../dist/bench/settings.js';
import { percentile } from '../../dist/bench/statistics.js';
import { formatRatio, formatTime } from '../../dist/bench/table.js';
import { createPool } from '../../dist/index.js';
import { MEMLOCK_REMEDIES } from '../../dist/verbs/memlock.js';

const MiB = 2 ** 20;
const row = (variant, bytes, p50Ns) => ({ variant, bytes, p50Ns, p99Ns: p50Ns, iterations: 1 });
const ignore = () => {};

test('a percentile is a sample, chosen by numeric rank', () => {
  const descending = Array.from({ length: 200 }, (_, i) => 200 - i);
  expect([0, 50, 99, 100].map((percent) => percentile(descending, percent))).toEqual([1, 100, 198, 200]);
  expect(percentile([100, 9, 20], 50)).toBe(20);
  expect(percentile([7], 99)).toBe(7);
});

describe('flags', () => {
  test('default to every variant from 4 KiB to 64 MiB', () => {
    const { sizes, variants } = parseSettings({}, reg.defaults);
    expect([sizes[0], sizes.at(-1)]).toEqual([4096, 64 * MiB]);
    expect(variants).toEqual(expect.arrayContaining(['linux', 'linux-touched', 'preregistered', 'preregistered-view']));
  });

  test('are sorted and lose their repeats', () => {
    const flags = { sizes: '2MiB, 4k,4096,100', variants: 'linux,linux', iterations: '3' };
    const expected = { sizes: [100, 4096, 2 * MiB], variants: ['linux'], iterations: 3 };
    expect(parseSettings(flags, reg.defaults)).toEqual(expected);
  });

  test.each([
    ...['', '0', '-4', '1.5', '4KiB,', 'big', '2GiB'].map((text) => ['sizes', text]),
    ...['', 'linx', 'constructor'].map((text) => ['variants', text]),
    ...['', '0', '2.5', '1e3', '100001'].map((text) => ['iterations', text]),
  ])('--%s %j is refused by name', (flag, text) => {
    expect(() => parseSettings({ [flag]: text }, reg.defaults)).toThrow(`for --${flag},`);
  });
});

describe('measure', () => {
  const settings = { sizes: [1, 2], variants: ['a', 'b'], iterations: 3 };

  test('interleaves all trials, and drops the warm-up', async () => {
    const order = [];
    const prepare = async (variant, bytes) => () => order.push(variant + bytes);
    const { rows } = await measure(settings, prepare, ignore);
    expect(order.join('')).toBe('a1b1a2b2'.repeat(5));
    expect(rows[0]).toEqual({ variant: 'a', bytes: 1, p50Ns: 13, p99Ns: 17, iterations: 3 });
  });

  test('leaves out what the host cannot do, with the reason', async () => {
    const prepare = (variant, bytes) => {
      if (variant === 'b') throw new Unavailable('No module.');
      return () => (bytes === 1 ? 5 : Promise.reject(new RdmaError('ERR_MEMLOCK', 'Raise memlock.')));
    };
    const { rows, omissions } = await measure(settings, prepare, ignore);
    expect(rows).toMatchObject([{ variant: 'a', bytes: 1 }]);
    expect(formatOmissions(omissions)).toEqual([
      'Left out b at 1 B, 2 B: No module.',
      'Left out a at 2 B: Raise memlock.',
    ]);
  });

  test('gives a shared reason once', () => {
    const omissions = ['a', 'b'].map((variant) => ({ variant, bytes: 1, reason: 'No module.' }));
    expect(formatOmissions(omissions)).toEqual(['Left out a and b at 1 B: No module.']);
  });

  test('gives the ways to raise the memlock limit once', () => {
    const omissions = [1, 2].map((bytes) => ({
      variant: `v${bytes}`,
      bytes,
      reason: `Raise it. ${MEMLOCK_REMEDIES.join(' ')}`,
    }));
    expect(formatOmissions(omissions)).toEqual(['Left out v1 at 1 B: Raise it.', expect.stringContaining('ulimit -l')]);
  });

  test('hides no other failure', async () => {
    const prepare = () => Promise.reject(new RdmaError('ERR_SYSTEM', 'broken'));
    await expect(measure(settings, prepare, ignore)).rejects.toThrow('broken');
  });
});

describe('samplers', () => {
  test.each([
    [addressSampler, 4096],
    [addressSampler, 4 * MiB],
    [viewSampler, 100],
    [viewSampler, 4 * MiB],
  ])('%o registers 256 different buffers of %i bytes', (sampler, bytes) => {
    const pool = createPool({ size: poolSizeFor(4 * MiB) });
    const seen = new Set();
    const register = pool.register.bind(pool);
    pool.register = (...target) => {
      const { offset, length } = register(...target);
      if (length === bytes) seen.add(offset);
    };
    sampler(allocateArrays(pool, 4 * MiB), bytes)();
    expect(seen.size).toBe(256);
    pool.close();
  });

  test.each([
    ['new pages for each batch when untouched', false, [0, 0]],
    ['the same pages when touched', true, [0, 1]],
  ])('the baseline registers %s', (_, touched, expected) => {
    const found = [];
    const byte = new Uint8Array(1);
    let open = 0;
    const register = (address) => {
      copyBytes(byte, 0, address, 0, 1);
      found.push(byte[0]);
      copyBytes(address, 0, byte.fill(1), 0, 1);
      open++;
      return { close: () => open-- };
    };
    const sample = linuxSampler(register, MiB, touched);
    sample();
    sample();
    expect(found).toEqual(expected);
    expect(open).toBe(0);
  });

  test('a batch of any size fits in the room for the largest', () => {
    for (const bytes of [1, 4097, 33_000, MiB - 4096, MiB, 2 * MiB + 1]) {
      const { count, stride } = batchOf(bytes);
      expect(count * stride).toBeLessThanOrEqual(roomForBatch(bytes));
    }
  });

  test('a batch with more or fewer offloads than its variant claims ends the run', () => {
    const counters = { offloads: 7 };
    const lwk = { backing: { offloader: { counters } } };
    expect(withOffloads(lwk, 1, () => ++counters.offloads)).toBe(8);
    expect(() => withOffloads(lwk, 0, () => ++counters.offloads)).toThrow('1 offloaded calls instead of 0');
    expect(() => withOffloads(lwk, 2, ignore)).toThrow('0 offloaded calls instead of 2');
  });

  test('the pool shrinks to the largest size that memlock allows', async () => {
    const sized = await SizedPool.open([4096, 4 * MiB, 16 * MiB, 64 * MiB], (size) => {
      if (size > 8 * MiB) throw new RdmaError('ERR_MEMLOCK', `refused ${size}`);
      return createPool({ size });
    });
    expect(sized.cost.bytes).toBe(sized.holding(4 * MiB).pool.stats().size);
    expect(() => sized.holding(16 * MiB)).toThrow(`refused ${poolSizeFor(16 * MiB)}`);
  });
});

describe('text', () => {
  const rows = [row('linux', 4096, 100_020), row('preregistered', 4096, 20), row('preregistered', MiB, 21)];
  const environment = { device: 'rxe0', emulated: true, kernel: '6.12', node: 'v20' };

  test('has three digits', () => {
    expect([9.5, 999.4, 999.6, 28e6, 12e11].map(formatTime).join()).toBe('9.50 ns,999 ns,1.00 µs,28.0 ms,1,200 s');
    expect([0.5, 99.99, 1_234_567].map(formatRatio)).toEqual(['0.500×', '100×', '1,230,000×']);
  });

  test('shows speed-ups, and a dash for what is missing', () => {
    expect(formatReport(reg, { environment, rows })).toContain(
      [
        'size    linux  preregistered  vs linux',
        '4 KiB  100 µs        20.0 ns    5,000×',
        '1 MiB       -        21.0 ns         -',
      ].join('\n'),
    );
  });

  test('fits every variant and speed-up in 120 columns', () => {
    const all = reg.defaults.variants.map((variant) => row(variant, MiB, variant === 'offloaded' ? 7e6 : 10));
    const text = formatReport(reg, { environment, rows: all });
    expect(Math.max(...text.split('\n').map(({ length }) => length))).toBeLessThanOrEqual(120);
    expect(text).toMatch(/preregistered-lwk vs offloaded\n1 MiB .* 700,000×$/);
  });

  test('says that a device is emulated only if it is', () => {
    expect(formatReport(reg, { environment, rows })).toContain('emulated');
    expect(formatReport(reg, { environment: { ...environment, emulated: false }, rows })).not.toContain('emulated');
  });

  test('counts the registrations that pay for the pool, rounding up', () => {
    const text = formatPayOff({ bytes: 2 * MiB, ns: 1_000_001 }, [...rows, row('linux-touched', 4096, 20)]);
    expect(text).toContain('2 MiB pool took 1.00 ms');
    expect(text).toMatch(/vs linux +11 +-\nvs linux-touched +never +-/);
  });
});
