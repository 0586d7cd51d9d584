// Usage: node low-rate.js awaited|blocking MESSAGES_PER_SECOND, as two ranks.
// Rank 1 sends small messages at that rate. Rank 0 receives them, and prints a line of JSON with its share of a core.
import assert from 'node:assert/strict';
import { setTimeout as sleep } from 'node:timers/promises';
import { init } from '../../../dist/mpi/index.js';
import { shareOfCore } from './cpu.js';

const blocking = process.argv[2] === 'blocking';
const RATE = Number(process.argv[3]);
/** The first second's messages are not measured, since they pay for the connection and for compilation. */
const WARM = RATE;
const MEASURED = 3 * RATE;

const world = await init({ transport: 'shm' });
const array = world.alloc(Float64Array, 1);

async function send(count) {
  const start = performance.now();
  for (let message = 0; message < count; message++) {
    // Deadlines count from the start, so that late timers do not lower the rate.
    await sleep(Math.max(0, start + (1000 * message) / RATE - performance.now()));
    array[0] = message;
    await world.send(array, { to: 0 });
  }
}

async function receive(first, count) {
  for (let message = first; message < first + count; message++) {
    if (blocking) world.recvSync(array, { from: 1 });
    else await world.recv(array, { from: 1 });
    assert.equal(array[0], message);
  }
}

await world.barrier();
if (blocking && !('recvSync' in world)) {
  if (world.rank === 0) console.log(JSON.stringify({ lacks: ['recvSync'] }));
} else if (world.rank === 0) {
  await receive(0, WARM);
  const start = performance.now();
  const share = await shareOfCore(() => receive(WARM, MEASURED));
  console.log(JSON.stringify({ perSecond: (1000 * MEASURED) / (performance.now() - start), share }));
} else {
  await send(WARM + MEASURED);
}
await world.close();
