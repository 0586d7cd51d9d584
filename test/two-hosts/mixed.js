// One of four ranks, two on each of two hosts. The last has no device, so the job needs all three transports.
import assert from 'node:assert/strict';
import { init } from 'rdma-prereg/mpi';
import { runProgram } from '../support/model/program.js';

if (process.env.PMI_RANK === '3') process.env.PREREG_DEVICE = 'absent0';
const world = await init();
const { rank } = world;
assert.equal(world.transport, ['shm+verbs+tcp', 'shm+verbs+tcp', 'shm+verbs', 'shm+tcp'][rank]);

// The NIC moves a rank's pool only to and from the ranks of the other host that have a device too.
const [out, into] = [world.alloc(100_000).fill(rank), world.alloc(100_000)];
for (const peer of [rank ^ 1, rank ^ 2, rank ^ 3]) {
  const before = world.pool.stats().preregisteredBytes;
  await world.sendrecv(out, into, { to: peer, from: peer });
  assert(into.equals(Buffer.alloc(into.length, peer)));
  assert.equal(world.pool.stats().preregisteredBytes > before, peer !== (rank ^ 1) && peer !== 3 && rank !== 3);
}

// The first window has to do without the NIC's atomics, and the second uses them.
for (const members of [world, await world.split({ color: rank === 3 ? null : 0 })]) {
  const counter = await members?.createWindow(world.alloc(BigInt64Array, 1));
  for (let i = 0; i < 20; i++) await counter?.fetchAdd(1, { rank: 2 });
  await counter?.fence();
  if (rank === 2) assert.equal(counter.array[0], BigInt(20 * members.size));
}

await runProgram(world, { seed: 24, steps: 12 });
await world.close();
if (rank === 0) console.log(`4 ranks over ${world.transport} are right`);
