import { expect, test } from 'vitest';
import { Device } from '../../dist/verbs/device.js';
import { connectedPair, openRig, outcomes } from '../support/verbs.js';

const LARGE = 0x7123_4567_89ab_cdefn;

test('atomics carry all 64 bits, and resolve with the old value, signed', async () => {
  const { pool, a } = openRig();
  const cells = pool.alloc(BigInt64Array, 3);
  const remote = pool.register(cells);
  const at = { remoteOffset: 8 };
  expect(await a.fetchAdd(remote, LARGE, at)).toBe(0n);
  expect(await a.fetchAdd(remote, -1, at)).toBe(LARGE);
  expect(await a.compareSwap(remote, LARGE, 5, at)).toBe(LARGE - 1n);
  expect(await a.compareSwap(remote, LARGE - 1n, 2n ** 64n - 1n, at)).toBe(LARGE - 1n);
  expect(await a.compareSwap(remote, -1, -(2n ** 63n), at)).toBe(-1n);
  expect(await a.fetchAdd(remote, -1n, at)).toBe(-(2n ** 63n));
  expect([...cells]).toEqual([0n, 2n ** 63n - 1n, 0n]);
});

test('additions from two queue pairs, beyond their depth, each see another value', async () => {
  const { device, pool, a } = openRig({ sendDepth: 8 });
  const other = connectedPair(device, { path: { maxMessageBytes: 4 } }).a;
  const counter = pool.alloc(BigInt64Array, 1);
  const { remote } = pool.grant(counter, { remoteAccess: 'read-write' });
  const seen = await Promise.all(Array.from({ length: 100 }, (_, i) => (i % 2 ? a : other).fetchAdd(remote, 1)));
  expect(seen.map(Number).sort((x, y) => x - y)).toEqual([...seen.keys()]);
  expect(counter[0]).toBe(100n);
});

test('a wrong atomic is refused before it is posted', async () => {
  const { device, pool, a } = openRig();
  const cells = pool.alloc(BigInt64Array, 2);
  const remote = pool.register(cells);
  const invalid = [
    ...[1.5, 2 ** 53, 2n ** 64n, -(2n ** 63n) - 1n, '1', undefined].map((value) => a.fetchAdd(remote, value)),
    a.compareSwap(remote, 0),
    a.fetchAdd(remote, 1, { remoteOffset: 4 }),
    a.fetchAdd(pool.register(new Uint8Array(cells.buffer, 1)), 1),
    connectedPair(device, { path: { maxReads: 0 } }).a.fetchAdd(remote, 1),
  ];
  expect(await outcomes(...invalid)).toEqual(invalid.map(() => 'ERR_INVALID_ARGUMENT'));
  expect(
    await outcomes(
      a.fetchAdd(remote, 1, { remoteOffset: 16 }),
      a.fetchAdd(remote, 1, { offset: 8 }),
      device.createQueuePair().fetchAdd(remote, 1),
    ),
  ).toEqual(['ERR_OUT_OF_RANGE', 'ERR_UNKNOWN_OPTION', 'ERR_NOT_CONNECTED']);
  Device.contextOf(device).local.limits.atomics = false;
  expect(await outcomes(a.fetchAdd(remote, 1), a.compareSwap(remote, 0, 1), a.ping())).toEqual([
    'ERR_NO_ATOMICS',
    'ERR_NO_ATOMICS',
    'ok',
  ]);
  expect([...cells]).toEqual([0n, 0n]);
});
