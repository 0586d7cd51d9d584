// A hash table on rank 0 that the other ranks fill and read by themselves. Rank 0 does not even run while they read,
// unless they reach it over TCP, where it has to serve them.
//
//   prereg run -n 4 examples/key-value.js
import assert from 'node:assert/strict';
import { init } from 'rdma-prereg/mpi';

const KEYS = 40;
const SLOTS = 101;
/** Element 0 counts the clients that have finished. Each slot after it is a key, or 0 if it is empty, and a value. */
const slotOf = (key, probe) => 1 + 2 * ((Number(key) * 31 + probe) % SLOTS);
const keys = Array.from({ length: KEYS }, (_, index) => BigInt((index + 1) ** 2));
const valueFor = (key) => key * 1000n + 7n;

const world = await init();
const clients = world.size - 1;
if (clients === 0) {
  console.error('Usage: prereg run -n N key-value.js, where N is 2 or more');
  process.exit(2);
}
const table = await world.createWindow(world.alloc(BigInt64Array, world.rank === 0 ? 1 + 2 * SLOTS : 0));

async function insert(key, value) {
  let probe = 0;
  while ((await table.compareSwap(0n, key, { rank: 0, offset: slotOf(key, probe) })) !== 0n) probe++;
  await table.put(BigInt64Array.of(value), { to: 0, offset: slotOf(key, probe) + 1 });
}

async function lookUp(key) {
  const slot = new BigInt64Array(2);
  for (let probe = 0; ; probe++) {
    await table.get(slot, { from: 0, offset: slotOf(key, probe) });
    if (slot[0] === key) return slot[1];
    if (slot[0] === 0n) return undefined;
  }
}

for (const [index, key] of keys.entries()) if (1 + (index % clients) === world.rank) await insert(key, valueFor(key));
await table.fence();

if (world.rank === 0) {
  // The clients wait for this, so all their reads happen while the loop below keeps the event loop from turning.
  await Promise.all(Array.from({ length: clients }, (_, client) => world.send(Buffer.alloc(0), { to: client + 1 })));
  const nap = new Int32Array(new SharedArrayBuffer(4));
  const serves = world.transport.includes('tcp');
  while (Atomics.load(table.array, 0) < clients) {
    if (serves) world.progress();
    Atomics.wait(nap, 0, 0, 1);
  }
  console.log(
    `${clients} client(s) each found all ${KEYS} values while rank 0 ${serves ? 'served them' : 'was blocked'}.`,
  );
} else {
  await world.recv(Buffer.alloc(0), { from: 0 });
  for (const key of keys) assert.equal(await lookUp(key), valueFor(key));
  assert.equal(await lookUp(2n), undefined);
  await table.fetchAdd(1, { rank: 0 });
}
await table.fence();
await world.close();
