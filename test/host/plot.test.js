import { describe, expect, test } from 'vitest';
import { allreduce } from '../../dist/bench/mpi/allreduce.js';
import { bandwidth } from '../../dist/bench/mpi/pair.js';
import { sizeAxis, timeLabel, valueAxis } from '../../dist/bench/pictures/axes.js';
import { page } from '../../dist/bench/pictures/page.js';
import { plot } from '../../dist/bench/pictures/plot.js';
import { reg } from '../../dist/bench/reg/index.js';

const MiB = 2 ** 20;
const row = (variant, bytes, p50Ns) => ({ variant, bytes, p50Ns, p99Ns: p50Ns, iterations: 1 });
const ROWS = [
  row('linux', 4096, 1e4),
  row('linux', MiB, 1e6),
  row('preregistered', 4096, 100),
  row('preregistered', MiB, 200),
];
const textOf = (source) => source.replace(/<[^>]*>/g, ' ').replace(/\s+/g, ' ');

function outcomeOf(rows, environment = {}) {
  const usual = { device: 'rxe0', emulated: true, kernel: '6.12', node: 'v20' };
  return { report: { environment: { ...usual, ...environment }, rows }, omissions: [], notes: [] };
}

describe('a plot', () => {
  test('has logarithmic axes with units', () => {
    const { place, ticks } = valueAxis([100, 9e5], 0, 400, timeLabel);
    expect(ticks.map(({ label }) => label)).toEqual(['100 ns', '1 µs', '10 µs', '100 µs', '1 ms']);
    expect([100, 1e4, 1e6].map((ns) => Math.round(place(ns)))).toEqual([400, 200, 0]);
    const sizes = sizeAxis([1024, 1025, 32 * 1024, MiB], 0, 400);
    expect(sizes.ticks.map(({ label }) => label)).toEqual(['1 KiB', '32 KiB', '1 MiB']);
    expect(sizes.place(32 * 1024)).toBeCloseTo(200);
  });

  test('puts a lone rate at the height of its label', () => {
    const svg = plot(bandwidth, outcomeOf([row('pool', 2e6, 1e6)]));
    const [, baseline] = svg.match(/y="([\d.]+)" text-anchor="end">2,000</);
    const [, height] = [...svg.matchAll(/translate\([\d.]+ ([\d.]+)\)" fill/g)].at(-1);
    expect(Number(height)).toBeCloseTo(baseline - 4);
    expect(svg).toContain('MB/s');
    expect(svg).not.toMatch(/NaN|Infinity/);
  });

  test('draws a variant that runs only when it is named', () => {
    const svg = plot(reg, outcomeOf([row('grant', 4096, 1e5), row('grant', MiB, 2e5)]));
    expect(textOf(svg)).toMatch(/ grant 4 KiB 1 MiB 100 µs /);
  });

  test('names its environment, and says emulated only where it is', () => {
    expect(textOf(plot(reg, outcomeOf(ROWS)))).toContain('on rxe0, Linux 6.12, Node v20. rxe0 is emulated');
    expect(plot(reg, outcomeOf(ROWS, { emulated: false }))).not.toContain('emulated');
  });
});

describe('the page', () => {
  test("sets this run's ratios beside the paper's", () => {
    const sums = [row('offloaded', 2 * MiB, 200), row('preregistered-lwk', 2 * MiB, 150)];
    const text = textOf(
      page(
        [
          { benchmark: reg, outcome: outcomeOf(ROWS) },
          { benchmark: allreduce, outcome: outcomeOf(sums) },
        ],
        {},
      ),
    );
    expect(text).toMatch(/Figure 3a.* on an emulated device .*over linux is 100× at 4 KiB and 5,000× at 1 MiB/);
    expect(text).toMatch(/Figure 3b.* at 2 MiB \(the paper: 15%.* 25.0% by preregistered-lwk against offloaded/);
    expect(text).not.toContain('saved at 4 MiB');
  });

  test('opens with the headline, and prefers the paired saving to the ratio of medians', () => {
    const outcome = outcomeOf([row('linux', 2 * MiB, 200), row('preregistered', 2 * MiB, 150)]);
    outcome.headline = 'The pool wins.';
    outcome.report.savings = [
      { variant: 'preregistered', baseline: 'linux', bytes: 2 * MiB, saved: 0.03, interval: [-0.01, 0.05] },
    ];
    const html = page([{ benchmark: allreduce, outcome }], {});
    expect(html).toMatch(/<\/h1>\n<p[^>]*>The pool wins\.</);
    expect(textOf(html)).toContain(
      '3.0% by preregistered against linux (95% interval -1.0% to 5.0%, which includes zero)',
    );
  });

  test('holds the raw figures, and loads nothing', () => {
    const html = page([{ benchmark: reg, outcome: outcomeOf(ROWS) }], { node: 'v20' });
    const raw = JSON.parse(html.match(/<pre id="raw">(.*?)<\/pre>/s)[1].replaceAll('&quot;', '"'));
    expect(raw).toMatchObject({ host: { node: 'v20' }, benchmarks: [{ benchmark: 'reg', rows: ROWS }] });
    expect(html).not.toMatch(/<script|<link|src=|url\(|@import/);
  });
});

test("users' text stays text", () => {
  const name = '<q>&"\x01';
  const outcome = { ...outcomeOf(ROWS, { device: name, kernel: name }), headline: name, notes: [name] };
  const parts = [
    { benchmark: reg, outcome },
    { benchmark: allreduce, failure: name },
  ];
  for (const source of [plot(reg, outcome), page(parts, { [name]: name })]) {
    expect(source).toContain('&lt;q&gt;&amp;&quot;\ufffd');
    expect(source).not.toMatch(/<q>|(?!\n)\p{Cc}/u);
  }
});
