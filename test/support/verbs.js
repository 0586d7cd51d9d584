import { expect, onTestFinished } from 'vitest';
import { createPool, openDevice, RdmaError } from '../../dist/index.js';

export const KiB = 1024;
export const MiB = 1024 * KiB;

/** The profile of the strict NIC that the tests run in front of, if any. */
export const NIC = process.env.STRICT_NIC;
/** What a process that has set nothing gets. */
export const DEVICE = NIC === undefined ? { device: 'rxe0', emulated: true } : { device: 'mlx5_2', emulated: false };

/** Two queue pairs of one device, connected through JSON. `path` overrides fields of both addresses. */
export function connectedPair(device, { path, ...options } = {}) {
  const [a, b] = [device.createQueuePair(options), device.createQueuePair(options)];
  a.connect(JSON.parse(JSON.stringify({ ...b.address, ...path })));
  b.connect(JSON.parse(JSON.stringify({ ...a.address, ...path })));
  return { a, b };
}

/** A device, a pool that peers may write, and a connected pair. They close when the test ends. */
export function openRig({ pool: poolOptions, ...pairOptions } = {}) {
  const device = openDevice();
  onTestFinished(() => device.close());
  const pool = createPool({ device, size: '2MiB', remoteAccess: 'read-write', ...poolOptions });
  return { device, pool, ...connectedPair(device, pairOptions) };
}

export function bytesOf(view) {
  return Buffer.from(view.buffer, view.byteOffset, view.byteLength);
}

/** Fills a view with bytes that are never 0. Their period is prime, so a misplaced packet or chunk shows. */
export function fill(view, seed = 0) {
  bytesOf(view).fill(Uint8Array.from({ length: 251 }, (_, i) => 1 + ((i + seed) % 251)));
  return view;
}

export function pattern(length, seed = 0) {
  return fill(Buffer.alloc(length), seed);
}

/** `toEqual` takes minutes on a large array in the guest. */
export function expectBytes(actual, expected) {
  expect(actual.byteLength).toBe(expected.byteLength);
  const [got, wanted] = [bytesOf(actual), bytesOf(expected)];
  if (!got.equals(wanted)) expect.fail(`byte ${got.findIndex((byte, i) => byte !== wanted[i])} differs`);
}

export function expectUntouched(arrays) {
  for (const array of arrays) expectBytes(array, Buffer.alloc(array.length));
}

/** Moves a view's memory to a new ArrayBuffer. */
export function detach(view) {
  return structuredClone(view.buffer, { transfer: [view.buffer] });
}

/** 'ok' or the error's code, for each promise. */
export async function outcomes(...promises) {
  const results = await Promise.allSettled(promises);
  return results.map(({ status, reason }) => {
    if (status === 'fulfilled') return 'ok';
    return reason instanceof RdmaError ? reason.code : reason;
  });
}

/** Awaits `call` again and again, whether it succeeds or fails, and says whether a timer ran within 5 s. */
export async function letsTimersRun(call) {
  let fired = false;
  setTimeout(() => {
    fired = true;
  }, 1);
  for (const end = Date.now() + 5000; !fired && Date.now() < end; ) await call().catch(() => {});
  return fired;
}

/** The RdmaError that a call throws. */
export function thrownBy(call) {
  try {
    call();
  } catch (error) {
    expect(error).toBeInstanceOf(RdmaError);
    return error;
  }
  return expect.fail('nothing was thrown');
}

/** The counters of `device.stats()` that `work` moves, with how far. */
export async function countersMovedBy(device, work) {
  const before = device.stats();
  await work();
  const moved = Object.entries(device.stats()).map(([name, value]) => [name, value - before[name]]);
  return Object.fromEntries(moved.filter(([name, change]) => name.endsWith('Bytes') && change !== 0));
}

/** Moves data between two new arrays of the pool, on a new pair. */
export async function expectPoolWorks({ device, pool }) {
  const { a } = connectedPair(device);
  const [source, target] = [fill(pool.alloc(5000), 9), pool.alloc(5000)];
  await a.write(source, pool.register(target));
  expectBytes(target, source);
  pool.free(source);
  pool.free(target);
}

/** The start of a module for another process or a worker. It defines `device` and `pair()`. */
export const PRELUDE = `
  import { createPool, openDevice } from ${JSON.stringify(new URL('../../dist/index.js', import.meta.url))};
  const device = openDevice();
  function pair(options) {
    const [a, b] = [device.createQueuePair(options), device.createQueuePair(options)];
    a.connect(b.address);
    b.connect(a.address);
    return { a, b };
  }
`;
