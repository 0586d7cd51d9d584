// Runs random operations until one rank is killed. The survivors go on with each other, and then check what they hold.
import assert from 'node:assert/strict';
import { openDevice } from '../../dist/index.js';
import { bootLwk } from '../../dist/lwk/index.js';
import { init } from '../../dist/mpi/index.js';
import { descriptors, IN_GUEST, KiB, MiB, statusBytes } from './common.js';
import { Traffic } from './traffic.js';

const STEPS_PER_VOTE = 8;
const VOTE_TAG = 0;
const [stream, victim] = process.argv.slice(2).map(Number);
const onLwk = process.argv[4] === 'lwk';

const report = (record) => console.log(JSON.stringify(record));
const oursAmong = (targets) => targets.filter((target) => /memfd|socket|infiniband|prereg/.test(target));
const before = oursAmong(descriptors());
const device = onLwk ? openDevice() : undefined;
const pool = onLwk ? await bootLwk({ device, size: '32MiB', remoteAccess: 'read' }) : undefined;
const world = await init({ pool });
const traffic = await Traffic.start(world, stream, IN_GUEST ? 256 * KiB : 4 * MiB);
let firstErrorAt;

function noteFailure(error) {
  if (error.code !== 'ERR_RANK_FAILED' || error.rank !== victim) {
    throw new Error(`Rank ${world.rank}, step ${traffic.step}, ${traffic.operation}`, { cause: error });
  }
  firstErrorAt ??= Date.now();
}

/** Whether every survivor has seen the death. They all get the same answer, so they stop at the same step. */
async function allHaveNoticed() {
  const noticed = firstErrorAt !== undefined;
  const peers = Array.from({ length: world.size }, (_, rank) => rank).filter((rank) => rank !== world.rank);
  const votes = peers.map(async (peer) => {
    const vote = Buffer.alloc(1);
    await world.sendrecv(Buffer.of(Number(noticed)), vote, { to: peer, from: peer, tag: VOTE_TAG }).catch(noteFailure);
    return peer === victim || vote[0] === 1;
  });
  return (await Promise.all(votes)).every(Boolean) && noticed;
}

report({ rank: world.rank, pid: process.pid });
do {
  for (let step = 0; step < STEPS_PER_VOTE; step++) await traffic.next().catch(noteFailure);
} while (!(await allHaveNoticed()));
assert.deepEqual(world.failedRanks, [victim]);

await world.close();
await pool?.close();
device?.close();
const left = oursAmong(descriptors()).filter((target) => !before.includes(target));
assert.deepEqual({ left, pinned: statusBytes('VmPin') }, { left: [], pinned: 0 });
report({ firstErrorAt, steps: traffic.step });
