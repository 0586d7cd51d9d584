// Usage: node --expose-gc --no-concurrent-recompilation --min-semi-space-size=64 call-costs.js
// Prints, for each kind of small call, the calls of the addon and the bytes of V8's heap that one send and its receive take.
import { getHeapSpaceStatistics } from 'node:v8';
import { core } from '../../dist/base/core-addon.js';
import { endShmPair, openShmPair } from './shm-pair.js';

const WARM_UP = 60_000;
const CALLS = 20_000;

const counts = { clock: 0, other: 0 };
const addon = core();
for (const [name, original] of Object.entries(addon)) {
  if (typeof original !== 'function' || /^[A-Z]/.test(name)) continue;
  const kind = name === 'readClock' ? 'clock' : 'other';
  addon[name] = (a, b) => {
    counts[kind]++;
    return original(a, b);
  };
}

const ranks = await openShmPair();
const [a, b] = ranks.map(({ world }) => world);
const pooled = (count) => [a.alloc(Float64Array, count), b.alloc(Float64Array, count), a.alloc(Float64Array, count)];
const ARRAYS = {
  '8 B': pooled(1),
  '1 KiB': pooled(128),
  '8 B, ordinary': [new Float64Array(1), new Float64Array(1)],
};

const LOOPS = {
  blocking(calls, [sent, received]) {
    for (let call = 0; call < calls; call++) {
      a.sendSync(sent, { to: 1 });
      b.recvSync(received, { from: 0 });
    }
  },
  async awaited(calls, [sent, received]) {
    for (let call = 0; call < calls; call++) {
      await a.send(sent, { to: 1 });
      await b.recv(received, { from: 0 });
    }
  },
  async posted(calls, [sent, received]) {
    for (let call = 0; call < calls; call++) {
      const receive = b.recv(received);
      a.send(sent, { to: 1 });
      await receive;
    }
  },
  async sendrecv(calls, [sent, received, back]) {
    for (let call = 0; call < calls; call++) {
      b.sendSync(received, { to: 0 });
      await a.sendrecv(sent, back, { to: 1, from: 1 });
      b.recvSync(received, { from: 0 });
    }
  },
};

const youngBytes = () => getHeapSpaceStatistics().find(({ space_name }) => space_name === 'new_space').space_used_size;

const costs = {};
for (const [size, arrays] of Object.entries(ARRAYS)) {
  for (const [name, loop] of Object.entries(LOOPS)) {
    if (name === 'sendrecv' && arrays.length < 3) continue;
    for (let round = 0; round < 10; round++) await loop(WARM_UP / 10, arrays);
    globalThis.gc({ type: 'minor' });
    const [before, { clock, other }] = [youngBytes(), counts];
    await loop(CALLS, arrays);
    const bytes = (youngBytes() - before) / CALLS;
    costs[`${name}, ${size}`] = { bytes, clock: (counts.clock - clock) / CALLS, other: (counts.other - other) / CALLS };
  }
}
// Only the last rank's call is counted: the first one's polls depend on how long it waits.
const COLLECTIVES = {
  barrier: (world) => world.barrier(),
  broadcast: (world, array) => world.broadcast(array),
  allreduce: (world, array) => world.allreduce(array),
  alltoall: (world, array) => world.alltoall(array, { into: array }),
};
for (const [name, call] of Object.entries(COLLECTIVES)) {
  const [first, last] = pooled(128);
  const cost = { other: 0, pending: 0 };
  await Promise.all([call(a, first), call(b, last)]);
  for (let round = 0; round < 100; round++) {
    const waiting = call(a, first);
    const before = counts.other;
    const done = call(b, last);
    cost.other += (counts.other - before) / 100;
    cost.pending += ranks[1].engine.calls.length;
    await Promise.all([waiting, done]);
  }
  costs[name] = cost;
}
console.log(JSON.stringify(costs));
endShmPair(ranks);
