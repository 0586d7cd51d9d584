// Usage: node memory.js MESSAGES, as two ranks. Rank 0 prints a line of JSON with both ranks' figures.
import assert from 'node:assert/strict';
import { setTimeout as sleep } from 'node:timers/promises';
import { init } from '../../../dist/mpi/index.js';
import { shareOfCore } from './cpu.js';

const MESSAGES = Number(process.argv[2]);
const READINGS = 10;
const LARGE_COUNT = 16_384;
const LARGE_EVERY = 100;
const SETTLE_MS = 500;
const IDLE_MS = 2000;

const world = await init({ transport: 'shm' });
const { rank } = world;
const small = [world.alloc(Float64Array, 1), new Float64Array(1)];
const large = [world.alloc(Float64Array, LARGE_COUNT), new Float64Array(LARGE_COUNT)];

/** Small and large, in pool arrays and ordinary ones, so that every path of the link is taken. */
async function exchange(messages) {
  for (let trip = 0; trip < messages / 2; trip++) {
    const array = (trip % LARGE_EVERY < 2 ? large : small)[trip % 2];
    if (rank === 0) {
      array[0] = trip;
      await world.send(array, { to: 1 });
    }
    await world.recv(array, { from: 1 - rank });
    assert.equal(array[0]++, trip + 1 - rank);
    if (rank === 1) await world.send(array, { to: 0 });
  }
}

async function residentBytes() {
  const readings = [process.memoryUsage.rss()];
  for (let i = 0; i < READINGS; i++) {
    await exchange(MESSAGES / READINGS);
    readings.push(process.memoryUsage.rss());
  }
  return readings;
}

// V8's heap grows to its working size during the first pass.
const warming = await residentBytes();
const resident = await residentBytes();

await sleep(SETTLE_MS);
await world.barrier();
const idleShare = await shareOfCore(() => (rank === 0 ? world.recv(small[0], { from: 1 }) : sleep(IDLE_MS)));
const figures = { waitsIn: rank === 0 ? 'a receive' : 'a timer', idleShare, warming, resident };
if (rank === 0) {
  const { value } = await world.recvValue({ from: 1 });
  console.log(JSON.stringify({ messages: MESSAGES, ranks: [figures, value] }));
} else {
  await world.send(small[0], { to: 0 });
  await world.sendValue(figures, { to: 0 });
}
await world.close();
