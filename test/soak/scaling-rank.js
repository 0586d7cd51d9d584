// Times each kind of work at a usual count and at ten times that. Work that is quadratic would take a hundred times as long.
import assert from 'node:assert/strict';
import { init } from '../../dist/mpi/index.js';
import { collectGarbage } from '../support/process.js';
import { randomStream, SHORT } from './common.js';

const USUAL = SHORT ? 2000 : 5000;
const ROUNDS = 3;
/** Between ten and a hundred, with room for caches and for other load. */
const WORST_RATIO = 40;

const world = await init();
const random = randomStream(0);
const times = (count, make) => Array.from({ length: count }, (_, index) => make(index));

/** Rank 1 receives each number under its own tag, and in the opposite order to the sends. */
async function inReverse(count, receivesFirst) {
  const numbers = new Int32Array(count);
  if (world.rank === 0) {
    if (receivesFirst) await world.barrier();
    await Promise.all(times(count, (index) => world.send(Int32Array.of(index), { to: 1, tag: index })));
    if (!receivesFirst) await world.barrier();
    return;
  }
  if (!receivesFirst) await world.barrier();
  const tags = times(count, (index) => count - 1 - index);
  const receives = tags.map((tag) => world.recv(numbers.subarray(tag, tag + 1), { from: 0, tag }));
  if (receivesFirst) await world.barrier();
  await Promise.all(receives);
  assert(numbers.every((value, index) => value === index));
}

async function cancel(count, code, options, then) {
  if (world.rank === 1) return;
  const byte = Buffer.alloc(1);
  const outcomes = times(count, (tag) => world.recv(byte, { tag, ...options }).catch((error) => error.code));
  then?.();
  assert((await Promise.all(outcomes)).every((outcome) => outcome === code));
}

const WORK = {
  async messages(count) {
    const number = new Int32Array(1);
    for (let index = 0; index < count; index++) {
      if (world.rank === 0) await world.send(number.fill(index), { to: 1 });
      else await world.recv(number, { from: 0 });
      assert.equal(number[0], index);
    }
  },
  allocations(count) {
    if (world.rank === 1) return;
    const arrays = times(count, () => world.alloc(random.size(1024)));
    for (const parity of [0, 1]) for (let index = parity; index < count; index += 2) world.pool.free(arrays[index]);
  },
  'pending receives': (count) => inReverse(count, true),
  'unexpected messages': (count) => inReverse(count, false),
  'receives that time out': (count) => cancel(count / 5, 'ERR_TIMEOUT', { timeoutMs: 0 }),
  'receives on one signal'(count) {
    const controller = new AbortController();
    return cancel(count / 5, 'ERR_ABORTED', { signal: controller.signal }, () => controller.abort());
  },
  async 'collectives that are given up'(count) {
    const controller = new AbortController();
    const options = world.rank === 0 ? { signal: controller.signal } : {};
    if (world.rank === 1) await world.recvValue();
    const outcomes = times(count / 10, () => world.barrier(options).catch((error) => error.code));
    controller.abort();
    assert((await Promise.all(outcomes)).every((outcome) => outcome === 'ERR_ABORTED'));
    if (world.rank === 0) await world.sendValue(0, { to: 1 });
  },
};

/** The processor time of both ranks, which other load disturbs less than it does the clock. */
async function cost(work, count) {
  await collectGarbage();
  await world.barrier();
  const start = process.cpuUsage();
  await work(count);
  const { user, system } = process.cpuUsage(start);
  const total = Float64Array.of(user + system);
  await world.allreduce(total);
  return total[0];
}

const ratios = [];
for (const [name, work] of Object.entries(WORK)) {
  const best = [Number.POSITIVE_INFINITY, Number.POSITIVE_INFINITY];
  for (let round = 0; round < ROUNDS; round++) {
    for (const [index, count] of [USUAL, 10 * USUAL].entries())
      best[index] = Math.min(best[index], await cost(work, count));
  }
  ratios.push([name, best[1] / best[0]]);
}
const text = ratios.map(([name, ratio]) => `${name} ${ratio.toFixed(1)}`).join(', ');
if (world.rank === 0) console.log(`scaling: ten times the work costs this many times the processor time: ${text}.`);
assert(
  ratios.every(([, ratio]) => ratio < WORST_RATIO),
  text,
);
await world.close();
