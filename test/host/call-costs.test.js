// Counts are steady where times are not, so they guard the short path. Each is for one send together with its receive.
import { execFileSync } from 'node:child_process';
import { fileURLToPath } from 'node:url';
import { beforeAll, expect, test } from 'vitest';

// Compiling on the main thread makes the counts the same on a busy machine, and no collection falls in a measurement.
const FLAGS = ['--expose-gc', '--no-concurrent-recompilation', '--min-semi-space-size=64'];

let costs;
beforeAll(() => {
  const program = fileURLToPath(new URL('../support/call-costs.js', import.meta.url));
  costs = JSON.parse(execFileSync(process.execPath, [...FLAGS, program], { encoding: 'utf8' }));
}, 120_000);

// The bytes are the caller's two objects of options, the status, and V8's promises. An ordinary array adds its span.
// A sendrecv is measured with the send and the receive of its peer.
test.each([
  ['blocking, 8 B', 0, 140],
  ['awaited, 8 B', 0, 600],
  ['posted, 8 B', 0, 610],
  ['sendrecv, 8 B', 0, 530],
  ['blocking, 1 KiB', 2, 190],
  ['awaited, 1 KiB', 2, 650],
  ['posted, 1 KiB', 2, 660],
  ['sendrecv, 1 KiB', 4, 630],
  ['blocking, 8 B, ordinary', 0, 310],
  ['awaited, 8 B, ordinary', 0, 760],
  ['posted, 8 B, ordinary', 0, 770],
])('%s takes %i calls of the addon, and at most %i bytes', (name, calls, bytes) => {
  expect(costs[name].other).toBeCloseTo(calls, 1);
  expect(costs[name].bytes).toBeGreaterThan(0);
  expect(costs[name].bytes).toBeLessThanOrEqual(bytes);
  // The yield budget reads the clock once in many calls.
  expect(costs[name].clock).toBeLessThan(0.5);
});

test.each(['barrier', 'broadcast', 'allreduce', 'alltoall'])(
  'a small %s whose peer has arrived is one call of the addon, and makes no request',
  // Now and then the peer has gone to sleep, and is woken.
  (name) => expect(costs[name]).toEqual({ other: expect.closeTo(1, 0), pending: 0 }),
);
