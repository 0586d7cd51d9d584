// Mixed traffic for a given time, in rounds. After each round it collects garbage and measures what it holds.
import assert from 'node:assert/strict';
import { setTimeout as sleep } from 'node:timers/promises';
import { init } from '../../dist/mpi/index.js';
import { collectGarbage } from '../support/process.js';
import { descriptors, IN_GUEST, KiB, MiB, mappings, mebibytes, SHORT, seconds, statusBytes } from './common.js';
import { Traffic } from './traffic.js';

const [durationMs, coreShare] = process.argv.slice(2).map(Number);
const STEPS_PER_ROUND = IN_GUEST ? 25 : SHORT ? 100 : 300;

/** A short run ends while V8 is still compiling, and growing its heap. */
const SLACKS = SHORT ? 4 : 1;

/** V8 maps its heap in pages of 256 KiB, and dozens come and go with its young generation. Two other levels bound them. */
function isHeapPages(line) {
  const [, start, end] = /^(\w+)-(\w+) ...p \S+ 00:00 0 *$/.exec(line) ?? [];
  const pages = (Number.parseInt(end, 16) - Number.parseInt(start, 16)) / (256 * KiB);
  return Number.isInteger(pages) && pages <= 4;
}

/** How to read each level, and by how much it may rise. The allocators of V8 and libc keep some of what is freed. */
const LEVELS = {
  'private memory': [() => statusBytes('RssAnon'), 16 * MiB, mebibytes],
  heap: [() => process.memoryUsage().heapUsed, MiB, mebibytes],
  'pool in use': [() => world.pool.stats().usedBytes, 2 * MiB, mebibytes],
  pinned: [() => statusBytes('VmPin'), 2 * MiB, mebibytes],
  descriptors: [() => descriptors().length, 0, String],
  'shared mappings': [() => mappings().filter((line) => /^\S+ ...s /.test(line)).length, 0, String],
  mappings: [() => mappings().filter((line) => !isHeapPages(line)).length, 32, String],
};

const world = await init();
const traffic = await Traffic.start(world, 0, IN_GUEST ? 128 * KiB : MiB);
const samples = [];
const start = performance.now();
for (let elapsed = 0; elapsed < durationMs || samples.length < 8; ) {
  for (let step = 0; step < STEPS_PER_ROUND; step++) await traffic.next();
  await collectGarbage();
  await world.barrier();
  samples.push(Object.values(LEVELS).map(([read]) => read()));
  const { user, system } = process.cpuUsage();
  const totals = Float64Array.of((user + system) / 1000, world.rank === 0 ? performance.now() - start : 0);
  await world.allreduce(totals);
  elapsed = totals[1];
  await sleep(Math.max(0, Math.min(totals[0] / coreShare, durationMs) - elapsed));
}

// The first quarter is for warming up.
const quarter = Math.floor(samples.length / 4);
const median = (rows, index) => rows.map((row) => row[index]).sort((a, b) => a - b)[rows.length >> 1];
const levels = Object.entries(LEVELS).map(([name, [, slack, format]], index) => {
  const [early, late] = [median(samples.slice(quarter, 2 * quarter), index), median(samples.slice(-quarter), index)];
  const text = `${name} ${format(early)} -> ${format(late)}`;
  assert(late <= early + slack * SLACKS, `rank ${world.rank} is not level: ${text}`);
  return text;
});
if (world.rank === 0) {
  const { collected } = world.pool.stats();
  assert(collected > 0, 'no array was collected');
  console.log(
    `endurance over ${world.transport}: ${traffic.step} operations in ${seconds(performance.now() - start)}, all right. ` +
      `Rank 0 made ${mebibytes(traffic.bytes)} of arrays, and ${collected} were collected. ` +
      `From the second quarter to the last: ${levels.join(', ')}.`,
  );
}
await world.close();
