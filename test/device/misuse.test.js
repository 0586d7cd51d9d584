import { describe, expect, test } from 'vitest';
import { createPool, openDevice } from '../../dist/index.js';
import {
  detach,
  expectPoolWorks,
  expectUntouched,
  fill,
  KiB,
  openRig,
  outcomes,
  pattern,
  thrownBy,
} from '../support/verbs.js';

const SIZE = 64 * KiB;

describe('misuse has a code, and the pool still works', () => {
  test('bad arguments, which leave the queue pair working too', async () => {
    const rig = openRig();
    const { a, pool } = rig;
    const remote = pool.register(pool.alloc(100));
    const [freed, kept, detached] = [pool.alloc(8), pool.alloc(8), new Uint8Array(8)];
    pool.free(freed);
    pool.free(kept, { detach: false });
    detach(detached);
    for (const [buffer, code] of [
      ['text', 'ERR_INVALID_ARGUMENT'],
      [undefined, 'ERR_INVALID_ARGUMENT'],
      [new ArrayBuffer(8), 'ERR_INVALID_ARGUMENT'],
      [freed, 'ERR_FREED'],
      [kept.subarray(1), 'ERR_FREED'],
      [detached, 'ERR_DETACHED'],
    ]) {
      const codes = await outcomes(a.write(buffer, remote), a.read(buffer, remote), a.send(buffer), a.recv(buffer));
      expect([...codes, thrownBy(() => rig.device.registerMemory(buffer)).code]).toEqual(Array(5).fill(code));
    }
    for (const [length, target, options, code] of [
      [101, remote, undefined, 'ERR_OUT_OF_RANGE'],
      [8, remote, { remoteOffset: 93 }, 'ERR_OUT_OF_RANGE'],
      [8, remote, { remoteOffset: -1 }, 'ERR_INVALID_ARGUMENT'],
      [8, remote, { remoteOffset: 0.5 }, 'ERR_INVALID_ARGUMENT'],
      [8, remote, { offset: 1 }, 'ERR_UNKNOWN_OPTION'],
      [8, null, undefined, 'ERR_INVALID_ARGUMENT'],
      [8, { ...remote, rkey: 2 ** 32 }, undefined, 'ERR_INVALID_ARGUMENT'],
      [8, { ...remote, remoteAddress: Number.NaN }, undefined, 'ERR_INVALID_ARGUMENT'],
      [8, { ...remote, length: undefined }, undefined, 'ERR_INVALID_ARGUMENT'],
    ]) {
      const buffer = Buffer.alloc(length);
      expect(await outcomes(a.write(buffer, target, options), a.read(buffer, target, options))).toEqual([code, code]);
    }
    await a.write(pattern(100), remote);
    await expectPoolWorks(rig);
  });

  test('calls that throw', async () => {
    const rig = openRig();
    const { a, b, device, pool } = rig;
    const freed = pool.alloc(8);
    pool.free(freed);
    const fresh = device.createQueuePair();
    for (const [call, code] of [
      [() => pool.free(freed), 'ERR_FREED'],
      [() => pool.register(Buffer.alloc(8)), 'ERR_FOREIGN_BUFFER'],
      [() => pool.alloc('3MiB'), 'ERR_POOL_FULL'],
      [() => pool.alloc(-1), 'ERR_INVALID_ARGUMENT'],
      [() => pool.alloc(1.5), 'ERR_INVALID_ARGUMENT'],
      [() => createPool({ device: {}, size: '1MiB' }), 'ERR_INVALID_ARGUMENT'],
      [() => openDevice({ name: 'absent0' }), 'ERR_NO_DEVICE'],
      [() => openDevice({ gid: 1 }), 'ERR_UNKNOWN_OPTION'],
      [() => device.registerMemory(Buffer.alloc(8), { remoteAccess: 'write' }), 'ERR_INVALID_ARGUMENT'],
      [() => device.registerMemory(Buffer.alloc(0)), 'ERR_INVALID_ARGUMENT'],
      [() => device.registerMemory(new Uint8Array(new ArrayBuffer(8, { maxByteLength: 16 }))), 'ERR_INVALID_ARGUMENT'],
      [() => device.createQueuePair({ sendDepth: 0 }), 'ERR_INVALID_ARGUMENT'],
      [() => device.createQueuePair({ recvDepth: 2 ** 31 }), 'ERR_INVALID_ARGUMENT'],
      [() => device.createQueuePair({ depth: 1 }), 'ERR_UNKNOWN_OPTION'],
      [() => a.connect(b.address), 'ERR_ALREADY_CONNECTED'],
      [() => fresh.connect(null), 'ERR_INVALID_ARGUMENT'],
      [() => fresh.connect({ ...b.address, gid: 'nowhere' }), 'ERR_INVALID_ARGUMENT'],
      [() => fresh.connect({ ...b.address, mtu: 1000 }), 'ERR_INVALID_ARGUMENT'],
    ]) {
      expect(thrownBy(call).code, String(call)).toBe(code);
    }
    const [buffer, remote] = [Buffer.alloc(8), pool.register(pool.alloc(8))];
    expect(await outcomes(fresh.write(buffer, remote), fresh.read(buffer, remote), fresh.send(buffer))).toEqual(
      Array(3).fill('ERR_NOT_CONNECTED'),
    );
    await expectPoolWorks(rig);
  });

  test.each([
    ['write', 'a wrong rkey', 'read-write', (remote) => ({ ...remote, rkey: remote.rkey ^ 0x55 })],
    ['read', 'a wrong rkey', 'read-write', (remote) => ({ ...remote, rkey: remote.rkey ^ 0x55 })],
    ['write', 'a range past the region', 'read-write', (at) => ({ ...at, remoteAddress: at.remoteAddress + SIZE })],
    ['write', 'a right to read', 'read', (remote) => remote],
    ['read', 'no rights', undefined, (remote) => remote],
  ])('a %s with %s', async (name, _, remoteAccess, spoil) => {
    const rig = openRig();
    const { a, device, pool } = rig;
    const target = createPool({ device, size: SIZE, remoteAccess });
    const far = target.alloc(1000);
    const [local, remote] = [fill(pool.alloc(1000)), spoil(target.register(far))];
    const pending = [a.recv(local), a[name](local, remote), a.send(local)];
    pool.free(local);
    expect(await outcomes(...pending)).toEqual(['ERR_QUEUE_PAIR_FAILED', 'ERR_REMOTE_ACCESS', 'ERR_QUEUE_PAIR_FAILED']);
    expect(await outcomes(a.send(pattern(1)))).toEqual(['ERR_QUEUE_PAIR_FAILED']);
    expect(pool.stats().pendingFrees).toBe(0);
    expectUntouched([far]);
    await expectPoolWorks(rig);
  });

  test.each([0, 100, 5000, SIZE])('a receive of %i bytes, for a message of one more', async (length) => {
    const rig = openRig();
    const { a, b, pool } = rig;
    const whole = pool.alloc(length + 64);
    const pending = [b.recv(whole.subarray(0, length)), b.recv(Buffer.alloc(8)), a.send(pattern(length + 1))];
    expect(await outcomes(...pending)).toEqual(['ERR_TRUNCATED', 'ERR_QUEUE_PAIR_FAILED', 'ERR_QUEUE_PAIR_FAILED']);
    await expect(pending[2]).rejects.toThrow('too small');
    expectUntouched([whole.subarray(length)]);
    await expectPoolWorks(rig);
  });

  test('a read from a peer that serves none', async () => {
    const { a, pool } = openRig({ path: { maxReads: 0 } });
    const [buffer, remote] = [Buffer.alloc(8), pool.register(pool.alloc(8))];
    expect(await outcomes(a.read(buffer, remote), a.write(buffer, remote))).toEqual(['ERR_INVALID_ARGUMENT', 'ok']);
  });

  test('a peer that is gone', async () => {
    const rig = openRig();
    rig.b.close();
    const pending = [rig.a.send(pattern(8)), rig.a.recv(Buffer.alloc(8))];
    expect(await outcomes(...pending)).toEqual(['ERR_PEER_UNREACHABLE', 'ERR_QUEUE_PAIR_FAILED']);
    await expectPoolWorks(rig);
  });
});
