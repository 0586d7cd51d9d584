// Two ranks on each of two guests. The other host vanishes before any contact, so not even its hardware address is known.
import assert from 'node:assert/strict';
import { execFileSync } from 'node:child_process';
import { setTimeout as sleep } from 'node:timers/promises';
import { init } from '../../dist/mpi/index.js';
import { all, ERRORS_WITHIN_MS, seconds } from './common.js';
import { mendAtExit, setQueue } from './wire.js';

/** For the launcher's last messages, which need the wire. */
const LAUNCH_MS = 3000;

const world = await init({ transport: 'verbs' });
const neighbour = world.rank ^ 1;
const lost = world.rank < 2 ? [2, 3] : [0, 1];

// No probe may go before the cut, so the event loop does not turn.
Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, LAUNCH_MS);
setQueue('netem loss 100%');
execFileSync('ip', ['neighbour', 'flush', 'dev', 'roce0']);
mendAtExit();
const cutAt = performance.now();

const fails = (wait, ranks) =>
  assert.rejects(wait, ({ code, rank }) => code === 'ERR_RANK_FAILED' && ranks.includes(rank));
await all([
  ...lost.map((from) => fails(world.recv(Buffer.alloc(1), { from }), [from])),
  ...(world.rank % 2 === 0 ? lost.map((to) => fails(world.send(Buffer.alloc(1), { to }), [to])) : []),
  fails(world.barrier(), lost),
]);
const delay = performance.now() - cutAt;
console.log(`outage: rank ${world.rank} had the errors for both ranks of the lost host after ${seconds(delay)}.`);
assert(delay <= ERRORS_WITHIN_MS);

const theirs = Buffer.alloc(1);
await world.sendrecv(Buffer.of(world.rank), theirs, { to: neighbour, from: neighbour });
assert.deepEqual([theirs[0], world.failedRanks], [neighbour, lost]);
await world.close();
// The wire is not mended while the other host may still be counting its probes.
await sleep(cutAt + ERRORS_WITHIN_MS + LAUNCH_MS - performance.now());
