import { describe, expect, test } from 'vitest';
import { Stopwatch } from '../../dist/bench/overheads.js';
import { formatOverheads } from '../../dist/bench/report.js';
import { formatPoolVerdict, formatSavings, pairedSaving, savingsOf } from '../../dist/bench/savings.js';
import { medianInterval, ROUNDS_FOR_INTERVAL } from '../../dist/bench/statistics.js';

const KiB = 1024;
const countdown = (length) => Array.from({ length }, (_, i) => length - i);

describe("the median's 95% interval", () => {
  // The ranks of the sign test, from exact binomial sums.
  test.each([
    [6, 1, 6],
    [8, 1, 8],
    [9, 2, 8],
    [11, 2, 10],
    [12, 3, 10],
    [17, 5, 13],
    [100, 40, 61],
    [2000, 956, 1045],
  ])('of %i samples runs from rank %i to %i', (count, low, high) => {
    expect(medianInterval(countdown(count))).toEqual([low, high]);
  });

  test('does not exist for fewer samples than the report asks for', () => {
    expect(medianInterval(countdown(ROUNDS_FOR_INTERVAL - 1))).toBeUndefined();
    expect(medianInterval(countdown(ROUNDS_FOR_INTERVAL))).toBeDefined();
  });
});

describe('a saving', () => {
  test('shows through slow spells that are far larger, and through one stray round', () => {
    const theirs = [160, 1600, 320, 4800, 160, 800, 3200, 160, 640];
    const shares = [1, 2, 3, 4, -80, 5, 6, 7, 8].map((sixteenths) => sixteenths / 16);
    const ours = theirs.map((ns, round) => ns * (1 - shares[round]));
    expect(pairedSaving(ours, theirs)).toEqual({ saved: 4 / 16, interval: [1 / 16, 7 / 16] });
  });

  test('is a share of the baseline, at each size where both ran', () => {
    const series = [
      { variant: 'offloaded', bytes: 8, times: [1] },
      { variant: 'offloaded', bytes: KiB, times: [200] },
      { variant: 'cached', bytes: KiB, times: [100] },
      { variant: 'ours', bytes: KiB, times: [150] },
      { variant: 'ours', bytes: 2 * KiB, times: [1] },
    ];
    const pairs = ['offloaded', 'cached', 'absent'].map((baseline) => ({ variant: 'ours', baseline }));
    expect(formatSavings(savingsOf(series, pairs))[0]).toMatch(
      /verdict\nours vs offloaded +1 KiB +25.0% +- +too few rounds\nours vs cached +1 KiB +-50.0% +- +too few rounds$/,
    );
    expect(formatSavings(savingsOf(series.slice(0, 3), pairs))).toEqual([]);
  });
});

describe('the verdict', () => {
  const KINDS = {
    w: { saved: 0.3, interval: [0.2, 0.4] },
    l: { saved: -0.1, interval: [-0.2, -0.05] },
    u: { saved: 0.3, interval: [0, 0.4] },
    n: { saved: 0.3, interval: null },
  };
  const savings = (kinds) =>
    [...kinds].map((kind, i) => ({ variant: 'a', baseline: 'b', bytes: (i + 1) * KiB, ...KINDS[kind] }));
  const WINS = 'Here, the pool wins against ordinary arrays';
  const NEVER = 'Here, this run shows no size at which the pool wins against ordinary arrays.';
  const by = (...sizes) =>
    `The time that it saves is ${sizes.map((size) => `30.0% at ${size} KiB (95% interval 20.0% to 40.0%)`).join(' and ')}.`;
  const unclear = (sizes) => `At ${sizes} the 95% interval includes zero, so this run cannot tell.`;

  test.each([
    ['luwww', `${WINS} from 3 KiB. ${by(3, 5)} It takes 10.0% longer at 1 KiB. ${unclear('2 KiB')}`],
    ['wuww', `${WINS} from 3 KiB. ${by(3, 4)} It also wins at 1 KiB. ${unclear('2 KiB')}`],
    ['wwl', `${WINS} at 1 KiB and 2 KiB. ${by(1, 2)} It takes 10.0% longer at 3 KiB.`],
    ['w', `${WINS} at 1 KiB. ${by(1)}`],
    ['uu', `${NEVER} ${unclear('1 KiB and 2 KiB')}`],
    ['l', `${NEVER} It takes 10.0% longer at 1 KiB.`],
    ['nn', expect.stringMatching(/^Here, this run cannot tell .* --iterations 6 or more\.$/)],
  ])('on wins, losses and unclear sizes in the order %s', (kinds, text) => {
    expect(formatPoolVerdict('Here', savings(kinds))).toEqual(text);
  });

  test('is in the table too', () => {
    expect(formatSavings(savings('wlu'))[0]).toMatch(
      /20.0% to 40.0% +wins\n.*-20.0% to -5.0% +loses\n.* 0.0% to 40.0% +includes zero$/,
    );
  });
});

describe('overheads', () => {
  test('count a nested call once, and nothing between calls or before the last reading', () => {
    let now = 0n;
    const pass = (ns) => () => (now += ns);
    const stopwatch = new Stopwatch(() => now);
    stopwatch.time('registrationNs', pass(9000n));
    stopwatch.take();
    const refused = () => {
      now += 1n;
      throw new Error('refused');
    };
    expect(() => stopwatch.time('registrationNs', refused)).toThrow('refused');
    now += 5000n;
    stopwatch.time('unmapNs', () => {
      now += 100n;
      stopwatch.time('deregistrationNs', pass(20n));
      now += 200n;
    });
    expect(stopwatch.take()).toEqual({ registrationNs: 1, deregistrationNs: 20, unmapNs: 300 });
  });

  test('are listed with their share of the call', () => {
    const none = { variant: 'b', bytes: KiB, p50Ns: 1e4, registrationNs: 0, deregistrationNs: 0, unmapNs: 0 };
    const some = { ...none, variant: 'a', registrationNs: 2000, deregistrationNs: 500 };
    expect(formatOverheads([some, none])).toMatch(/of the call\na +1 KiB +2.00 µs +500 ns +0 +25.0%$/);
    expect(formatOverheads([none])).toMatch(/^No variant spent/);
  });
});
