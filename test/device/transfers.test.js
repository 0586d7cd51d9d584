import { execFile, execFileSync } from 'node:child_process';
import { once } from 'node:events';
import { createServer } from 'node:net';
import { promisify } from 'node:util';
import { describe, expect, onTestFinished, test } from 'vitest';
import { createPool, listDevices, openDevice } from '../../dist/index.js';
import {
  bytesOf,
  connectedPair,
  countersMovedBy,
  expectBytes,
  expectPoolWorks,
  fill,
  KiB,
  MiB,
  NIC,
  openRig,
  outcomes,
  pattern,
  thrownBy,
} from '../support/verbs.js';

/** Each moves `local`'s bytes to or from `far`, which is pool memory. */
const OPERATIONS = {
  write: ({ a, pool }, local, far) => a.write(local, pool.register(far)),
  read: ({ a, pool }, local, far) => a.read(local, pool.register(far)),
  send: ({ a, b }, local, far) => Promise.all([b.recv(far), a.send(local)]),
  recv: ({ a, b }, local, far) => Promise.all([a.recv(local), b.send(far)]),
};

/** Runs one operation, checks the bytes, and returns the counters that moved for `local`. */
async function transfer(rig, name, local) {
  const length = local.byteLength;
  const far = rig.pool.alloc(length);
  const outbound = name === 'write' || name === 'send';
  bytesOf(local).fill(0);
  fill(outbound ? local : far, length);
  const moved = await countersMovedBy(rig.device, () => OPERATIONS[name](rig, local, far));
  expectBytes(outbound ? far : local, pattern(length, length));
  rig.pool.free(far);
  if (name === 'send' || name === 'recv') moved.preregisteredBytes -= length;
  if (!moved.preregisteredBytes) delete moved.preregisteredBytes;
  return moved;
}

describe.each(Object.keys(OPERATIONS))('%s', (name) => {
  const smallest = name === 'write' || name === 'send' ? 'inlineBytes' : 'stagedBytes';

  test('moves pool memory with no copy and no registration', async () => {
    const rig = openRig();
    const { registrations } = rig.device.stats();
    for (const length of [1, 256, 4097, 200_000]) {
      expect(await transfer(rig, name, rig.pool.alloc(length))).toEqual({ preregisteredBytes: length });
    }
    expect(rig.device.stats().registrations).toBe(registrations);
  });

  test('picks the path of ordinary memory by its size, and touches nothing beside it', async () => {
    const rig = openRig();
    for (const [length, path] of [
      [1, smallest],
      [256, smallest],
      [257, 'stagedBytes'],
      [32 * KiB, 'stagedBytes'],
      [32 * KiB + 1, 'registeredBytes'],
    ]) {
      const whole = new Uint8Array(length + 6).fill(0xff);
      expect(await transfer(rig, name, whole.subarray(3, -3))).toEqual({ [path]: length });
      expect([...whole.subarray(0, 3), ...whole.subarray(-3)]).toEqual(Array(6).fill(0xff));
    }
  });

  test('takes every kind of view', async () => {
    const rig = openRig();
    const pooled = rig.pool.alloc(Float64Array, 1000);
    expect(await transfer(rig, name, pooled.subarray(7, 107))).toEqual({ preregisteredBytes: 800 });
    expect(await transfer(rig, name, new DataView(pooled.buffer, 5, 99))).toEqual({ preregisteredBytes: 99 });
    for (const length of [8, 4000, 40_000]) {
      await transfer(rig, name, new DataView(new ArrayBuffer(length + 5), 5));
      await transfer(rig, name, new BigInt64Array(length / 8));
      await transfer(rig, name, new Uint16Array(new SharedArrayBuffer(length)));
      await transfer(rig, name, new Uint8Array(new ArrayBuffer(length, { maxByteLength: MiB })));
    }
  });

  test('takes an empty buffer', async () => {
    const rig = openRig();
    for (const empty of [new Uint8Array(0), rig.pool.alloc(0), rig.pool.alloc(64).subarray(64)]) {
      expect(await transfer(rig, name, empty)).toEqual({});
    }
  });

  test('uses an open region that covers the buffer', async () => {
    const rig = openRig();
    const array = new Uint8Array(100_000);
    rig.device.registerMemory(array);
    const { registrations } = rig.device.stats();
    expect(await transfer(rig, name, array.subarray(10_000))).toEqual({ registeredBytes: 90_000 });
    expect(rig.device.stats().registrations).toBe(registrations);
  });

  test('takes the memory of a pool that has no device, another device, or is closed', async () => {
    const rig = openRig();
    const other = openDevice();
    onTestFinished(() => other.close());
    for (const device of [undefined, other]) {
      const pool = createPool({ device, size: '1MiB' });
      const array = pool.alloc(50_000);
      expect(await transfer(rig, name, array)).toEqual({ registeredBytes: 50_000 });
      pool.close();
      expect(await transfer(rig, name, array)).toEqual({ registeredBytes: 50_000 });
    }
  });
});

describe('a queue pair', () => {
  test('belongs to a listed device, and has an address of plain values', () => {
    const { a, device } = openRig();
    expect(listDevices().map(({ name }) => name)).toContain(device.name);
    expect(a.address).toMatchObject({ gid: NIC === 'mlx5-ib' ? 'fe80::2:c903:1:2' : '::ffff:192.0.2.1', mtu: 4096 });
    expect(JSON.parse(JSON.stringify(a.address))).toEqual(a.address);
  });

  test('writes and reads at remoteOffset, up to the last byte', async () => {
    const { a, pool } = openRig();
    const far = pool.alloc(100);
    await a.write(pattern(36), pool.register(far), { remoteOffset: 64 });
    expectBytes(far, Buffer.concat([Buffer.alloc(64), pattern(36)]));
    const tail = Buffer.alloc(30);
    await a.read(tail, pool.register(far), { remoteOffset: 70 });
    expectBytes(tail, pattern(30, 6));
  });

  test('reaches the memory of registerMemory and of map', async () => {
    const { a, device, pool } = openRig();
    const array = new Uint8Array(5000);
    await a.write(pattern(5000), device.registerMemory(array, { remoteAccess: 'read-write' }));
    expectBytes(array, pattern(5000));
    const remote = pool.register(pool.map(5000).address, 5000);
    await a.write(pattern(5000, 1), remote);
    await a.read(array, remote);
    expectBytes(array, pattern(5000, 1));
  });

  test('resolves a receive with the length of the message, and leaves the rest of the buffer alone', async () => {
    const { a, b, pool } = openRig();
    for (const buffer of [pool.alloc(1000), Buffer.alloc(1000), Buffer.alloc(50_000)]) {
      for (const length of [0, 10]) {
        buffer.fill(0xff);
        const [received] = await Promise.all([b.recv(buffer), a.send(pattern(length))]);
        expect(received).toBe(length);
        expectBytes(buffer, Buffer.concat([pattern(length), Buffer.alloc(buffer.length - length, 0xff)]));
      }
    }
  });

  test('takes a receive before it is connected, and a send before its receive', async () => {
    const { device } = openRig();
    const [a, b] = [device.createQueuePair(), device.createQueuePair()];
    const early = b.recv(Buffer.alloc(8));
    a.connect(b.address);
    b.connect(a.address);
    const sends = [a.send(pattern(3)), a.send(pattern(5))];
    expect(await early).toBe(3);
    await new Promise((resolve) => setTimeout(resolve, 100));
    expect(await b.recv(Buffer.alloc(8))).toBe(5);
    await Promise.all(sends);
  });

  test('keeps the order of more operations than its depth, whatever their paths', async () => {
    const { a, b, pool } = openRig({ sendDepth: 2, recvDepth: 3 });
    const lengths = Array.from({ length: 100 }, (_, i) => [9, 700, 300, 40_000, 0][i % 5] + i);
    const messages = lengths.map((length, i) => fill(i % 3 ? Buffer.alloc(length) : pool.alloc(length), i));
    const buffers = lengths.map((length, i) => (i % 4 ? Buffer.alloc(length) : pool.alloc(length)));
    const sends = messages.map((message) => a.send(message));
    expect(await Promise.all(buffers.map((buffer) => b.recv(buffer)))).toEqual(lengths);
    await Promise.all(sends);
    for (const [i, buffer] of buffers.entries()) expectBytes(buffer, pattern(lengths[i], i));
  });

  test('runs more reads at once than the NIC does', async () => {
    const { a, pool } = openRig({ sendDepth: 256 });
    const remote = pool.register(fill(pool.alloc(300)));
    const local = pool.alloc(300);
    await Promise.all([...local.keys()].map((i) => a.read(local.subarray(i, i + 1), remote, { remoteOffset: i })));
    expectBytes(local, pattern(300));
  });
});

describe('limits', () => {
  test('peers with MTUs of 4096 and 1024 pass 1 MiB both ways', async () => {
    const { device, pool } = openRig();
    const wide = device.createQueuePair();
    // Soft-RoCE takes its MTU from the guest's interface.
    const setMtu = (bytes) =>
      execFileSync('ip', ['link', 'set', 'roce0', 'mtu', bytes], { env: { PATH: '/sbin:/bin' } });
    setMtu('1500');
    onTestFinished(() => setMtu('9000'));
    const other = openRig();
    const narrow = other.device.createQueuePair();
    expect([wide.address.mtu, narrow.address.mtu]).toEqual([4096, 1024]);
    wide.connect(narrow.address);
    narrow.connect(wide.address);
    const [here, there] = [fill(pool.alloc(MiB)), other.pool.alloc(MiB)];
    await Promise.all([narrow.recv(there), wide.send(here)]);
    expectBytes(there, pattern(MiB));
    await Promise.all([wide.recv(here), narrow.send(fill(there, 1))]);
    expectBytes(here, pattern(MiB, 1));
  });

  test.each(['write', 'read', 'send'])('a %s of one byte above max_msg_sz arrives whole', async (name) => {
    const { device, pool } = openRig({ pool: { size: '20MiB' } });
    // Newer kernels advertise 2 GiB, which an emulated guest cannot move in a test's time.
    const limit = Math.min(device.createQueuePair().address.maxMessageBytes, 8 * MiB);
    const pair = connectedPair(device, { path: { maxMessageBytes: limit } });
    await transfer({ device, pool, ...pair }, name, pool.allocUnsafe(limit + 1));
  });

  test.each(Object.keys(OPERATIONS))('a %s is split at any length, even past the depth', async (name) => {
    const rig = openRig({ path: { maxMessageBytes: 4096 }, sendDepth: 2, recvDepth: 2 });
    for (const length of [4095, 4096, 4097, 8192, 50_000]) {
      await transfer(rig, name, rig.pool.alloc(length));
      await transfer(rig, name, Buffer.alloc(length));
    }
  });

  test('split messages keep their bounds in larger receives', async () => {
    const { a, b } = openRig({ path: { maxMessageBytes: 4096 } });
    const lengths = [10, 4096, 0, 8192, 4097, 20_000, 1];
    const buffers = lengths.map(() => Buffer.alloc(20_000));
    const receives = buffers.map((buffer) => b.recv(buffer));
    await Promise.all(lengths.map((length, i) => a.send(pattern(length, i))));
    expect(await Promise.all(receives)).toEqual(lengths);
    for (const [i, length] of lengths.entries()) expectBytes(buffers[i].subarray(0, length), pattern(length, i));
  });

  test('a split message is too long for a receive that holds only its first parts', async () => {
    const { device } = openRig();
    // At once, since a sender may have to wait out its retries.
    const attempts = [4096, 8192, 8200].map(async (room) => {
      const { a, b } = connectedPair(device, { path: { maxMessageBytes: 4096 } });
      const [received, sent] = await outcomes(b.recv(Buffer.alloc(room)), a.send(pattern(9000)));
      expect(received).toBe('ERR_TRUNCATED');
      expect(sent).not.toBe('ok');
    });
    await Promise.all(attempts);
  });

  test('a pool grows by a region with keys of its own', async () => {
    const rig = openRig({ pool: { size: '64KiB', maxSize: '1MiB' } });
    await transfer(rig, 'write', rig.pool.alloc(60 * KiB));
    expect(new Set(rig.pool.regions.map(({ rkey }) => rkey)).size).toBe(2);
  });

  test('a pool above 1 GiB is split into regions, and no array may span two', async () => {
    const rig = openRig({ pool: { size: '1025MiB' } });
    const { a, pool } = rig;
    expect(pool.regions.map(({ length }) => length)).toEqual([1024 * MiB, MiB]);
    expect(thrownBy(() => pool.allocUnsafe(1024 * MiB + 1))).toMatchObject({
      code: 'ERR_TOO_LARGE',
      message: expect.stringContaining('1 GiB'),
    });
    for (const array of [pool.allocUnsafe(1024 * MiB), pool.allocUnsafe(MiB)]) {
      await a.write(Buffer.of(7), pool.register(array), { remoteOffset: array.length - 1 });
      expect(array.at(-1)).toBe(7);
      pool.free(array);
    }
    await expectPoolWorks(rig);
  });

  test('ordinary memory that is too large for a region is refused with the limit', async () => {
    const rig = openRig();
    const huge = new Uint8Array(1024 * MiB + 1);
    const refusal = { code: 'ERR_TOO_LARGE', message: expect.stringContaining('1 GiB') };
    expect(thrownBy(() => rig.device.registerMemory(huge))).toMatchObject(refusal);
    await expect(rig.a.send(huge)).rejects.toMatchObject(refusal);
    await expect(rig.device.createQueuePair().recv(huge)).rejects.toMatchObject(refusal);
    await transfer(rig, 'send', Buffer.alloc(8));
  });
});

test("rdma-core's ibv_rc_pingpong is a peer", async () => {
  const [size, rounds] = [5000, 20];
  const { device, pool } = openRig();
  const qp = device.createQueuePair();
  const server = createServer().listen(0, '127.0.0.1');
  onTestFinished(() => server.close());
  await once(server, 'listening');
  const where = ['-d', device.name, '-g', device.gidIndex];
  // With -e it polls once for each event, and so would hang on a short poll of the strict NIC.
  const options = [...where, '-m', 1024, '-s', size, '-n', rounds, '-p', server.address().port, '127.0.0.1'];
  const stranger = promisify(execFile)('ibv_rc_pingpong', options.map(String), { timeout: 20_000 });

  async function serve() {
    // Each side sends "lid:qpn:psn:gid" in hexadecimal, ended by a NUL. The client goes first.
    const [socket] = await once(server, 'connection');
    const [hello] = await once(socket, 'data');
    const [lid, qpn, psn, gid] = hello.toString().replace('\0', '').split(':');
    const number = (text) => Number.parseInt(text, 16);
    const hex = (value, digits) => value.toString(16).padStart(digits, '0');
    const peer = { lid: number(lid), qpn: number(qpn), psn: number(psn), gid: gid.match(/.{4}/g).join(':') };
    qp.connect({ ...qp.address, ...peer, mtu: 1024, maxReads: 1 });
    // Both ends are on one port, so its GID is ours too.
    socket.end(`${hex(qp.address.lid, 4)}:${hex(qp.address.qpn, 6)}:${hex(qp.address.psn, 6)}:${gid}\0`);

    // It has one buffer, which starts as 0x7b, so from then on it sends back what it last received.
    const buffer = pool.alloc(size);
    for (let round = 0; round < rounds; round++) {
      expect(await qp.recv(buffer)).toBe(size);
      expectBytes(buffer, round === 0 ? Buffer.alloc(size, 0x7b) : pattern(size, round - 1));
      await qp.send(fill(buffer, round));
    }
  }

  const [{ stdout }] = await Promise.all([stranger, serve()]);
  expect(stdout).toContain(`${rounds} iters in`);
});
