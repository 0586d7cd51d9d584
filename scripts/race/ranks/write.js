// Usage: node write.js BYTES DEPTH COUNT MTU, as two ranks. It does what ib_write_bw does: rank 0 keeps DEPTH writes of
// one buffer under way, and rank 1 sleeps. The world only carries the addresses.
import assert from 'node:assert/strict';
import { createPool, openDevice } from '../../../dist/index.js';
import { init } from '../../../dist/mpi/index.js';

const [bytes, depth, count, mtu] = process.argv.slice(2).map(Number);
const world = await init({ transport: 'shm' });
const peer = 1 - world.rank;
const device = openDevice();
const pool = createPool({ device, size: bytes, remoteAccess: 'read-write' });
const array = pool.alloc(Uint32Array, bytes / Uint32Array.BYTES_PER_ELEMENT);
const queuePair = device.createQueuePair({ sendDepth: depth });
assert.equal(queuePair.address.mtu, mtu, "our MTU is not perftest's");

await world.sendValue({ address: queuePair.address, target: pool.register(array) }, { to: peer });
const { address, target } = (await world.recvValue({ from: peer })).value;
queuePair.connect(address);
await world.barrier();

async function write(times) {
  let started = 0;
  const lane = async () => {
    while (started++ < times) await queuePair.write(array, target);
  };
  await Promise.all(Array.from({ length: depth }, lane));
}

if (world.rank === 0) {
  await write(depth);
  for (let i = 0; i < array.length; i++) array[i] = i;
  const start = performance.now();
  await write(count);
  console.log(JSON.stringify({ bytes, samples: [((performance.now() - start) * 1e6) / count] }));
}
await world.barrier();
assert(
  array.every((value, i) => value === i),
  'wrong result: write',
);
device.close();
await world.close();
