// Usage: node ucx.js UCX_CACHE_PROGRAM. See contributing/race.md for the method.
import assert from 'node:assert/strict';
import { spawn } from 'node:child_process';
import { createInterface } from 'node:readline';
import { median, timeNs } from '../../dist/bench/statistics.js';
import { formatRatio, formatTable, formatTime } from '../../dist/bench/table.js';
import { createPool } from '../../dist/index.js';

const BYTES = 4096;
const SKIPPED = 64;
const CALLS_PER_BATCH = 100_000;
const WARM_ROUNDS = 10;
const ROUNDS = 51;
const KEPT_RESULTS = 1024;

const sequence = (length) => Array.from({ length }, (_, i) => i);

/** The same order on every run. */
function shuffled(items) {
  let seed = 1;
  for (let i = items.length - 1; i > 0; i--) {
    seed = (seed * 48_271) % 2_147_483_647;
    const j = seed % (i + 1);
    [items[i], items[j]] = [items[j], items[i]];
  }
  return items;
}

const WALKS = [
  { name: '1,000 of 1,000', live: 1000, order: sequence(1000) },
  { name: '1,000 of 100,000', live: 100_000, order: sequence(1000) },
  { name: '100,000 at random', live: 100_000, order: shuffled(sequence(100_000)) },
];

// Each result is kept whole, so that the compiler can drop neither the work nor the object.
function byAddress(pool, addresses, results) {
  for (let i = 0; i < addresses.length; i++) {
    const registration = pool.register(addresses[i], BYTES);
    results[i % KEPT_RESULTS] = registration;
    pool.deregister(registration);
  }
}

function byView(pool, views, results) {
  for (let i = 0; i < views.length; i++) {
    const registration = pool.register(views[i]);
    results[i % KEPT_RESULTS] = registration;
    pool.deregister(registration);
  }
}

function ucxCase({ live, order }) {
  const child = spawn(process.argv[2], { stdio: ['pipe', 'pipe', 'inherit'] });
  const answers = createInterface(child.stdout)[Symbol.asyncIterator]();
  child.stdin.write(`${live} ${BYTES} ${order.length} ${order.join(' ')}\n`);
  return {
    name: 'UCX cache hit',
    async sample() {
      child.stdin.write(`${CALLS_PER_BATCH / order.length}\n`);
      const { done, value } = await answers.next();
      assert(!done, 'the UCX program ended early');
      return Number(value);
    },
    close: () => child.stdin.end(),
  };
}

function poolCases({ live, order }) {
  const pool = createPool({ size: live * BYTES });
  const arrays = sequence(live).map(() => pool.allocUnsafe(Uint8Array, BYTES));
  const start = pool.regions[0].remoteAddress;
  const addresses = Float64Array.from(order, (buffer) => start + buffer * BYTES);
  const wholes = order.map((buffer) => arrays[buffer]);
  const tails = arrays.map((array) => array.subarray(SKIPPED));
  const parts = order.map((buffer) => tails[buffer]);

  const timed = (name, loop, targets, skipped) => ({
    name,
    // Holding the arrays keeps every buffer live.
    arrays,
    sample() {
      const results = new Array(KEPT_RESULTS).fill(null);
      const ns = timeNs(() => {
        for (let calls = 0; calls < CALLS_PER_BATCH; calls += order.length) loop(pool, targets, results);
      });
      const last = order.length - 1;
      assert.equal(results[last % KEPT_RESULTS].offset, order[last] * BYTES + skipped);
      return ns / CALLS_PER_BATCH;
    },
  });
  return [
    timed('by address', byAddress, addresses, 0),
    timed('by array', byView, wholes, 0),
    timed('by subarray', byView, parts, SKIPPED),
  ];
}

const columns = WALKS.map((walk) => [ucxCase(walk), ...poolCases(walk)].map((each) => ({ ...each, samples: [] })));
for (let round = -WARM_ROUNDS; round < ROUNDS; round++) {
  for (const each of columns.flat()) {
    const ns = await each.sample();
    if (round >= 0) each.samples.push(ns);
  }
}
for (const [ucx] of columns) ucx.close();

/** Pairs the samples of each round, so that a slow spell of the machine cancels out. */
const ratio = (ours, theirs) => formatRatio(median(ours.samples.map((ns, round) => ns / theirs.samples[round])));

const rows = columns[0].map(({ name }, row) => [
  name,
  ...columns.flatMap((cases) => [formatTime(median(cases[row].samples)), ratio(cases[row], cases[0])]),
  ratio(columns[1][row], columns[0][row]),
]);
console.log(`One registration and its release: the median of ${ROUNDS} interleaved batches, Node ${process.version}\n`);
console.log(formatTable([['buffers walked', ...WALKS.flatMap(({ name }) => [name, 'of UCX']), 'growth'], ...rows]));
console.log('\ngrowth: the same 1,000 buffers among 100,000 live ones, over their time alone.');
