// One rank on each of two guests. Bytes cross a wire that loses packets, is cut for 2 s, and is then cut for good.
import assert from 'node:assert/strict';
import { execFile, spawn } from 'node:child_process';
import { createHash } from 'node:crypto';
import { once } from 'node:events';
import { setTimeout as sleep } from 'node:timers/promises';
import { promisify } from 'node:util';
import { crc32 } from 'node:zlib';
import { init } from '../../dist/mpi/index.js';
import { all, ERRORS_WITHIN_MS, KiB, MiB, mebibytes, randomStream, SEED, SHORT, seconds } from './common.js';
import { mendAtExit, queueing } from './wire.js';

const LOSSY_BYTES = SHORT ? MiB : 8 * MiB;
const LARGEST = 256 * KiB;
const CUT_MS = 2000;
const CUTS = SHORT ? 1 : 3;

const tc = async (words) => (await promisify(execFile)('tc', words.split(' '))).stdout;
const losing = (share) => queueing(`netem loss ${share}`);
const lose = (share) => tc(losing(share));
// Only the loss changes. Replacing the queue itself stops the interface for a moment, and can fail a soft-RoCE queue pair.
const mend = () => lose('0%');
const dropped = async () => Number(/dropped (\d+)/.exec(await tc('-s qdisc show dev roce0'))[1]);

/** One process does both, since starting another would add to the length of the cut. */
async function cutBriefly() {
  const batch = spawn('tc', ['-batch', '-'], { stdio: ['pipe', 'pipe', 'inherit'] });
  const ended = once(batch, 'close');
  batch.stdin.write(`${losing('100%')}\nqdisc show dev roce0\n`);
  await once(batch.stdout, 'data');
  await sleep(CUT_MS);
  batch.stdin.end(`${losing('0%')}\n`);
  assert.equal((await ended)[0], 0);
}

await mend();
const world = await init({ transport: 'verbs' });
const peer = 1 - world.rank;
const random = randomStream(0);
mendAtExit();
const say = (text) => world.rank === 0 && console.log(text);
let messages = 0;

/** Sends a message each way, and returns its size. Its checksum follows it. */
async function exchange() {
  const bytes = random.size(LARGEST);
  const make = () => (random(2) ? world.alloc(bytes) : Buffer.alloc(bytes));
  const [source, sink] = [make(), make()];
  source.fill(createHash('shake128', { outputLength: 4099 }).update(`${SEED} ${world.rank} ${messages++}`).digest());
  const theirs = new Uint32Array(1);
  const route = { to: peer, from: peer };
  await all([world.sendrecv(source, sink, route), world.sendrecv(Uint32Array.of(crc32(source)), theirs, route)]);
  assert.equal(crc32(sink), theirs[0], `message ${messages} has the wrong checksum`);
  return bytes;
}

async function total(number) {
  const array = Float64Array.of(number);
  await world.allreduce(array);
  return array[0];
}

// The connection is made under loss too.
await lose('1%');
const start = performance.now();
let [moved, lost] = [0, 0];
while (lost === 0) {
  for (const goal = moved + LOSSY_BYTES; moved < goal; ) moved += await exchange();
  lost = await total(await dropped());
}
say(
  `wire: 1% loss dropped ${lost} packets, and ${mebibytes(moved)} each way in ${messages} messages arrived right, in ${seconds(performance.now() - start)}.`,
);
await mend();

[moved, lost] = [0, 0];
for (let round = 0; round < CUTS; round++) {
  let [cutting, droppedHere] = [1, 0];
  await world.barrier();
  const cut = (async () => {
    if (world.rank === 0) {
      const before = await dropped();
      await cutBriefly();
      droppedHere = (await dropped()) - before;
    }
    cutting = 0;
  })();
  do moved += await exchange();
  while ((await total(cutting)) > 0);
  await cut;
  lost += await total(droppedHere);
}
assert(lost > 0, 'the cuts dropped nothing');
assert.deepEqual(world.failedRanks, []);
say(
  `wire: ${CUTS} cut(s) of ${seconds(CUT_MS)} dropped ${lost} packets, and ${mebibytes(moved)} each way arrived right.`,
);

// Rank 0 sends into the cut, and rank 1 only receives.
await world.barrier();
await sleep(300);
await lose('100%');
const cutAt = performance.now();
await sleep(500);
const waits = [world.recv(Buffer.alloc(1), { from: peer }), world.probe()];
if (world.rank === 0) waits.push(world.send(world.alloc(LARGEST), { to: peer }), world.barrier());
await all(waits.map((wait) => assert.rejects(wait, { code: 'ERR_RANK_FAILED', rank: peer })));
const delay = performance.now() - cutAt;
await mend();
console.log(
  `wire: cut for good, the rank that ${world.rank === 0 ? 'sends' : 'only receives'} had its errors after ${seconds(delay)}.`,
);
assert(delay <= ERRORS_WITHIN_MS);
await world.close();
