// One of four ranks, two on each of two hosts, with the transport left to choose itself.
import assert from 'node:assert/strict';
import { execFileSync } from 'node:child_process';
import { hostname } from 'node:os';
import { setTimeout as delay } from 'node:timers/promises';
import { init } from 'rdma-prereg/mpi';

/** In elements. The large one is past the eager limit, and past where allreduce and broadcast change algorithm. */
const [SMALL, LARGE] = [5, 40_001];

const world = await init();
const { rank, size } = world;
// srun gives every rank the first guest's GUEST_INDEX.
const host = ['guest0', 'guest1'].indexOf(hostname());
const leads = rank % 2 === 0;
const others = [0, 1, 2, 3].filter((peer) => peer !== rank);

/** The reliable connections of this process, as the kernel counts them. */
function connections() {
  const queuePairs = JSON.parse(execFileSync('rdma', ['-j', 'resource', 'show', 'qp'], { encoding: 'utf8' }));
  return queuePairs.filter(({ type, pid }) => type === 'RC' && pid === process.pid).length;
}

async function swapWith(peer) {
  const received = new Int32Array(1);
  await world.sendrecv(Int32Array.of(rank), received, { to: peer, from: peer });
  assert.equal(received[0], peer);
}

/** A barrier in which only the first rank of each host has a remote peer. */
async function meetThroughLeaders() {
  await swapWith(rank ^ 1);
  if (leads) await swapWith(rank ^ 2);
  await swapWith(rank ^ 1);
}

function fill(array, factor) {
  for (let i = 0; i < array.length; i++) array[i] = factor * (i + 1);
  return array;
}

function assertFilled(array, factor, what) {
  const wrong = array.findIndex((value, i) => value !== factor * (i + 1));
  assert.equal(wrong, -1, `${what} of ${array.length} elements gave rank ${rank} ${array[wrong]} at index ${wrong}`);
}

/** The late rank asks all the others whether they have left, before it enters. */
async function checkBarrier(late) {
  if (rank === late) {
    await delay(200);
    for (const peer of others) {
      await world.sendValue('have you left?', { to: peer });
      const { value } = await world.recvValue({ from: peer });
      assert.equal(value, false, `rank ${peer} left the barrier before rank ${late} entered it`);
    }
    await world.barrier();
    return;
  }
  let left = false;
  const answered = world.recvValue({ from: late }).then(() => world.sendValue(left, { to: late }));
  await world.barrier();
  left = true;
  await answered;
}

assert.deepEqual([size, rank >> 1, world.transport], [4, host, 'shm+verbs']);

await meetThroughLeaders();
assert.equal(connections(), leads ? 1 : 0, `the connections of rank ${rank}`);
await meetThroughLeaders();

for (const array of [SMALL, LARGE].flatMap((count) => [world.alloc(Float64Array, count), new Float64Array(count)])) {
  await world.allreduce(fill(array, 10 ** rank));
  assertFilled(array, 1111, 'an allreduce');
  for (const root of [0, 3]) {
    await world.broadcast(fill(array, rank + 1), { root });
    assertFilled(array, root + 1, `a broadcast from rank ${root}`);
    await world.reduce(fill(array, 10 ** rank), { root });
    assertFilled(array, rank === root ? 1111 : 10 ** rank, `a reduce to rank ${root}`);
  }
}
// Each rank has taken its share across the network, to the rank in its place on the other host.
const { preregisteredBytes } = world.pool.stats();
assert(preregisteredBytes >= 8 * LARGE, `the NIC moved only ${preregisteredBytes} bytes of rank ${rank}'s pool`);
// The second connection is to its neighbour in the ring of ranks, with which it compares signatures.
assert.equal(connections(), 2, `the connections of rank ${rank} after the collectives`);
await meetThroughLeaders();

for (const late of [0, 3]) await checkBarrier(late);

const blocks = fill(world.alloc(Float64Array, size * LARGE), 1);
const all = new Float64Array(size * LARGE);
await world.allgather(blocks.subarray(rank * LARGE, (rank + 1) * LARGE), { into: all });
assertFilled(all, 1, 'an allgather');
await world.alltoall(all, { into: blocks });
await world.alltoall(blocks, { into: all.fill(0) });
assertFilled(all, 1, 'an alltoall there and back');

const near = await world.split({ color: host });
const shared = fill(world.alloc(Float64Array, LARGE), 10 ** rank);
await near.allreduce(shared);
assertFilled(shared, 11 * 100 ** host, "a host's allreduce");

await world.close();
if (rank === 0) console.log(`${size} ranks over ${world.transport} are right`);
