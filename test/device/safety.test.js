import { describe, expect, test } from 'vitest';
import { createPool } from '../../dist/index.js';
import { collectGarbage } from '../support/process.js';
import {
  connectedPair,
  detach,
  expectBytes,
  expectPoolWorks,
  expectUntouched,
  fill,
  KiB,
  openRig,
  outcomes,
  pattern,
  thrownBy,
} from '../support/verbs.js';

// A receive that has no message yet, or a send that has no receive, is a transfer that lasts as long as a test needs.
const SIZE = 64 * KiB;

/** Arrays that take all of the pool that is free. */
function allocateAll(pool) {
  const arrays = [];
  while (pool.stats().largestFreeBytes >= SIZE) arrays.push(pool.alloc(SIZE));
  expect(arrays.length).toBeGreaterThan(0);
  return arrays;
}

describe('memory that the NIC may touch is not reused', () => {
  const small = { pool: { size: 4 * SIZE } };

  test('when it is freed during a receive', async () => {
    const { a, b, pool } = openRig(small);
    const buffer = pool.alloc(SIZE);
    const received = b.recv(buffer);
    pool.free(buffer);
    expect(pool.stats().pendingFrees).toBe(1);
    const fresh = allocateAll(pool);
    await Promise.all([received, a.send(pattern(SIZE))]);
    expectUntouched(fresh);
    expect(pool.stats()).toMatchObject({ pendingFrees: 0, largestFreeBytes: SIZE });
  });

  test('when it is freed during a send, posted or in the backlog', async () => {
    const { a, b, pool } = openRig({ ...small, sendDepth: 1 });
    const sends = [0, 1].map((seed) => {
      const message = fill(pool.alloc(SIZE), seed);
      const sent = a.send(message);
      pool.free(message);
      return sent;
    });
    allocateAll(pool);
    for (const seed of [0, 1]) {
      const buffer = Buffer.alloc(SIZE);
      await Promise.all([b.recv(buffer), sends[seed]]);
      expectBytes(buffer, pattern(SIZE, seed));
    }
  });

  test('when it and its promise are collected during a receive', async () => {
    const { a, b, pool } = openRig(small);
    (() => void b.recv(pool.alloc(SIZE)))();
    await collectGarbage();
    const fresh = allocateAll(pool);
    await Promise.all([a.send(pattern(SIZE)), a.send(Buffer.alloc(0)), b.recv(Buffer.alloc(0))]);
    expectUntouched(fresh);
    await collectGarbage();
    expect(pool.stats()).toMatchObject({ collected: 1, pendingFrees: 0, allocations: fresh.length });
  });

  test('when its key is published and the array is collected', async () => {
    const { a, pool } = openRig(small);
    const remote = (() => pool.register(pool.alloc(SIZE)))();
    await collectGarbage();
    const fresh = allocateAll(pool);
    await a.write(pattern(SIZE), remote);
    expectUntouched(fresh);
  });

  test('when the array and the region of registerMemory are dropped', async () => {
    const { a, device } = openRig();
    const { rkey, remoteAddress, length } = (() =>
      device.registerMemory(new Uint8Array(SIZE), { remoteAccess: 'read-write' }))();
    await collectGarbage();
    const fresh = Array.from({ length: 16 }, () => Buffer.alloc(SIZE));
    await a.write(pattern(SIZE), { rkey, remoteAddress, length });
    expectUntouched(fresh);
  });

  test('when a pool array is freed under registerMemory', async () => {
    const { a, device, pool } = openRig(small);
    const array = pool.alloc(SIZE);
    const region = device.registerMemory(array, { remoteAccess: 'read-write' });
    pool.free(array);
    const fresh = allocateAll(pool);
    await a.write(pattern(SIZE), region);
    expectUntouched(fresh);
    region.close();
    expect(pool.stats().pendingFrees).toBe(0);
  });

  test('when it is freed during a receive, in a pool that has no device', async () => {
    const { a, b } = openRig();
    const pool = createPool({ size: 4 * SIZE });
    const arrays = [pool.alloc(SIZE), pool.alloc(1000)];
    const receives = arrays.map((array) => b.recv(array));
    for (const array of arrays) pool.free(array, { detach: false });
    const fresh = [pool.alloc(1000), ...allocateAll(pool)];
    await outcomes(...receives, a.send(pattern(SIZE)), a.send(pattern(1000)));
    expectUntouched(fresh);
    expect(pool.stats().pendingFrees).toBe(0);
    pool.close();
  });

  test.each([1000, SIZE])('when %i ordinary bytes are transferred away during a receive', async (length) => {
    const { a, b } = openRig();
    const buffer = new Uint8Array(length);
    const received = b.recv(buffer);
    (() => void detach(buffer))();
    await collectGarbage();
    const fresh = Array.from({ length: 16 }, () => Buffer.alloc(length));
    const [outcome] = await outcomes(received, a.send(pattern(length)));
    expect(outcome).toBe(length === SIZE ? 'ok' : 'ERR_DETACHED');
    expectUntouched(fresh);
  });

  test.each([100, 1000, SIZE])('when %i ordinary bytes are transferred away in the backlog', async (length) => {
    const { a, b } = openRig({ sendDepth: 1 });
    const message = fill(new Uint8Array(length));
    const sends = outcomes(a.send(pattern(1)), a.send(message), a.send(pattern(3)));
    detach(message);
    expect(await Promise.all([b.recv(Buffer.alloc(length)), b.recv(Buffer.alloc(length))])).toEqual([1, 3]);
    expect(await sends).toEqual(['ok', 'ERR_DETACHED', 'ok']);
  });

  test('when a buffer small enough to go inline is transferred away between its parts', async () => {
    const { a, b } = openRig({ sendDepth: 1, path: { maxMessageBytes: 100 } });
    const [message, buffer] = [fill(new Uint8Array(250)), Buffer.alloc(250)];
    const sent = a.send(message);
    new Uint8Array(detach(message)).fill(0);
    await Promise.all([sent, b.recv(buffer)]);
    expectBytes(buffer, pattern(250));
  });

  test.each([1000, SIZE])('when a resizable buffer of %i bytes shrinks during a receive', async (length) => {
    const { a, b } = openRig();
    const buffer = new ArrayBuffer(length, { maxByteLength: length });
    const received = b.recv(new Uint8Array(buffer));
    buffer.resize(8);
    expect(await outcomes(received, a.send(pattern(length)))).toEqual(['ERR_DETACHED', 'ok']);
  });
});

describe('keys', () => {
  test('are not reused for memory that changed hands', async () => {
    const { a, device, pool } = openRig();
    const far = pool.alloc(256 * KiB);
    const before = device.stats();
    // malloc maps and unmaps blocks of this size, so later arrays get an earlier one's address with other pages.
    for (let round = 0; round < 4; round++) {
      await (() => a.write(fill(new Uint8Array(far.length), round), pool.register(far)))();
      expectBytes(far, pattern(far.length, round));
      await collectGarbage();
    }
    const after = device.stats();
    expect(after.registrations - before.registrations).toBe(4);
    expect(after.deregistrations - before.deregistrations + after.pendingDeregistrations).toBe(4);
  });

  test.each(['region', 'pool'])('are revoked when their %s closes', async (kind) => {
    const { a, device, pool } = openRig();
    const array = kind === 'pool' ? pool.alloc(100) : Buffer.alloc(100);
    const owner = kind === 'pool' ? pool : device.registerMemory(array, { remoteAccess: 'read-write' });
    const { rkey, remoteAddress, length } = kind === 'pool' ? pool.register(array) : owner;
    owner.close();
    expect(await outcomes(a.write(pattern(100), { rkey, remoteAddress, length }))).toEqual(['ERR_REMOTE_ACCESS']);
    expectUntouched([array]);
  });
});

describe('closing', () => {
  test('a queue pair rejects what is posted and what waits, and gives the buffers back', async () => {
    const rig = openRig({ sendDepth: 1, recvDepth: 1 });
    const { a, pool } = rig;
    const buffer = pool.alloc(SIZE);
    const pending = [a.recv(buffer), a.recv(Buffer.alloc(SIZE)), a.send(pattern(1000)), a.send(buffer)];
    pool.free(buffer);
    a.close();
    a.close();
    expect(await outcomes(...pending, a.recv(Buffer.alloc(1)))).toEqual(Array(5).fill('ERR_CLOSED'));
    expect(pool.stats()).toMatchObject({ pendingFrees: 0, usedBytes: 0 });
    await expectPoolWorks(rig);
  });

  test.each(['region', 'pool'])('a %s fails the queue pairs at work on it, and no others', async (kind) => {
    const { a, device, pool } = openRig();
    const array = kind === 'pool' ? pool.alloc(SIZE) : Buffer.alloc(SIZE);
    const owner = kind === 'pool' ? pool : device.registerMemory(array);
    const other = connectedPair(device, { recvDepth: 1 });
    await Promise.all([other.a.send(array), other.b.recv(Buffer.alloc(SIZE))]);
    const doomed = a.recv(array);
    const spared = other.a.recv(Buffer.alloc(1000));
    owner.close();
    expect(await outcomes(doomed)).toEqual(['ERR_QUEUE_PAIR_FAILED']);
    expect(await outcomes(spared, other.b.send(array.subarray(0, 1000)))).toEqual(['ok', 'ok']);
  });

  test('a pool fails a backlog that names it, while a region leaves it to register for itself', async () => {
    const { device, pool } = openRig();
    const [first, second] = [connectedPair(device, { recvDepth: 1 }), connectedPair(device, { recvDepth: 1 })];
    const array = Buffer.alloc(SIZE);
    const region = device.registerMemory(array);
    const doomed = outcomes(first.a.recv(Buffer.alloc(1)), first.a.recv(pool.alloc(8)));
    const spared = [second.a.recv(Buffer.alloc(1)), second.a.recv(array)];
    pool.close();
    region.close();
    expect(await doomed).toEqual(Array(2).fill('ERR_QUEUE_PAIR_FAILED'));
    await Promise.all([...spared, second.b.send(pattern(1)), second.b.send(pattern(SIZE))]);
    expectBytes(array, pattern(SIZE));
  });

  test('a device closes its children, and their arrays stay valid', async () => {
    const { a, device, pool } = openRig();
    const array = fill(pool.alloc(SIZE));
    const region = device.registerMemory(Buffer.alloc(100));
    const pending = [a.recv(array), a.recv(Buffer.alloc(1000)), a.recv(Buffer.alloc(SIZE))];
    device.close();
    expect(await outcomes(...pending, a.send(array))).toEqual(Array(4).fill('ERR_CLOSED'));
    for (const call of [
      () => device.createQueuePair(),
      () => device.registerMemory(Buffer.alloc(8)),
      () => createPool({ device, size: '1MiB' }),
      () => pool.alloc(8),
      () => a.connect(a.address),
    ]) {
      expect(thrownBy(call).code).toBe('ERR_CLOSED');
    }
    for (const resource of [region, a, pool, device]) resource[Symbol.dispose]();
    expectBytes(array, pattern(SIZE));
    const { registrations, deregistrations } = device.stats();
    expect(deregistrations).toBe(registrations);
  });
});
