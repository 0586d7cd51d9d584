import { readFileSync, writeSync } from 'node:fs';
import fc from 'fast-check';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { serveEvents } from '../../dist/base/event-loop.js';
import { createPool, RdmaError } from '../../dist/index.js';
import { bootLwk } from '../../dist/lwk/index.js';
import { bootRig, openFifo, PAGE } from '../support/lwk.js';
import { detach, expectBytes, fill, KiB, letsTimersRun, MiB, outcomes, pattern } from '../support/verbs.js';

describe('file calls', () => {
  test('move LWK memory in place, and other memory through a partition smaller than it', async () => {
    const { lwk, path } = await bootRig({ size: '256KiB' });
    const fd = await lwk.open(path, 'w+');
    const [array, large] = [fill(lwk.alloc(10_000), 1), pattern(MiB, 2)];
    expect([await lwk.write(fd, array.subarray(100)), await lwk.write(fd, large)]).toEqual([9900, MiB]);
    expectBytes(readFileSync(path), Buffer.concat([array.subarray(100), large]));
    const back = Buffer.alloc(2 * MiB);
    expect(await lwk.read(fd, back, { position: 9900 })).toBe(MiB);
    expectBytes(back.subarray(0, MiB), large);
    const { unmaps } = lwk.stats();
    expect(await lwk.read(fd, array, { position: 9900 })).toBe(10_000);
    expectBytes(array, pattern(10_000, 2));
    expect(lwk.stats().unmaps).toBe(unmaps);
    expect([await lwk.read(fd, array), await lwk.write(fd, lwk.alloc(0))]).toEqual([0, 0]);
    await expect(lwk.open(`${path}.missing`)).rejects.toMatchObject({ code: 'ERR_SYSTEM', errno: 2, verb: 'open' });
  });

  test("never give a file the number of one of the proxy's standard streams", async () => {
    const { lwk, path } = await bootRig();
    expect(await lwk.open(path, 'w')).toBeGreaterThan(2);
  });

  test.each([
    ['LWK memory', (lwk) => lwk.alloc(100)],
    ['an ordinary buffer', () => Buffer.alloc(100)],
  ])('on %s leave the event loop free, and registrations too', async (_, make) => {
    const rig = await bootRig({ registration: 'offloaded', unmap: 'eager' });
    const { lwk } = rig;
    const { fd, ours } = await openFifo(rig);
    const buffers = Array.from({ length: 6 }, () => make(lwk));
    const reads = Promise.all(buffers.map((buffer) => lwk.read(fd, buffer)));
    expect(await Promise.race([reads, new Promise((resolve) => setTimeout(resolve, 100, 'timer'))])).toBe('timer');
    expect(lwk.register(lwk.alloc(8)).lkey).not.toBe(0);
    writeSync(ours, Buffer.alloc(600, 7));
    expect(await reads).toEqual(Array(6).fill(100));
    expectBytes(Buffer.concat(buffers), Buffer.alloc(600, 7));
  });

  test('that wait with large ordinary buffers leave room for the program, and for other calls', async () => {
    const rig = await bootRig();
    const { lwk } = rig;
    const { fd } = await openFifo(rig);
    const read = lwk.read(fd, Buffer.alloc(MiB));
    lwk.free(lwk.alloc('512KiB'));
    expect(await Promise.all([read, lwk.write(fd, pattern(10))])).toEqual([10, 10]);
    const file = await lwk.open(rig.path, 'w');
    const writes = Array.from({ length: 20 }, (_, i) => lwk.write(file, pattern(128 * KiB), { position: i }));
    expect(lwk.stats().usedBytes).toBe(512 * KiB);
    expect(await Promise.all(writes)).toEqual(Array(20).fill(128 * KiB));
    lwk.map('1MiB');
    expect(await outcomes(lwk.write(file, pattern(1)))).toEqual(['ERR_POOL_FULL']);
  });

  test.each(['the LWK', 'another pool'])('keep memory of %s from reuse if it is freed meanwhile', async (owner) => {
    const rig = await bootRig({ detachOnFree: false });
    const pool = owner === 'the LWK' ? rig.lwk : createPool({ device: rig.device, size: MiB, detachOnFree: false });
    const { fd, ours } = await openFifo(rig);
    const array = pool.alloc(PAGE);
    const read = rig.lwk.read(fd, array);
    pool.free(array);
    expect(pool.stats().pendingFrees).toBe(1);
    const next = pool.alloc(PAGE);
    writeSync(ours, pattern(PAGE));
    expect(await read).toBe(PAGE);
    expectBytes(next, Buffer.alloc(PAGE));
    expect(pool.stats().pendingFrees).toBe(0);
  });

  test('reject if an ordinary buffer is detached meanwhile', async () => {
    const rig = await bootRig();
    const { fd, ours } = await openFifo(rig);
    const buffer = new Uint8Array(100);
    const read = outcomes(rig.lwk.read(fd, buffer));
    detach(buffer);
    writeSync(ours, pattern(100));
    expect(await read).toEqual(['ERR_DETACHED']);
  });

  test('reject with a stack that names the function that awaits them', async () => {
    const rig = await bootRig();
    const { lwk, path } = rig;
    const { fd } = await openFifo(rig);
    const readOnly = await lwk.open('/dev/zero');
    const awaiters = {
      opensNothing: async () => void (await lwk.open(`${path}.missing`)),
      isRefused: async () => void (await lwk.write(readOnly, lwk.alloc(8))),
      timesOut: async () => void (await lwk.read(fd, Buffer.alloc(8), { timeoutMs: 1 })),
      seesDeath: async () => {
        const read = lwk.read(fd, Buffer.alloc(8));
        process.kill(lwk.proxyPid, 'SIGKILL');
        await read;
      },
      comesTooLate: async () => void (await lwk.closeFile(fd)),
    };
    for (const [name, awaiter] of Object.entries(awaiters)) {
      expect((await awaiter().catch((error) => error)).stack).toContain(name);
    }
  });

  test('let timers run in a loop that never reaches the proxy', async () => {
    const { lwk } = await bootRig();
    const fd = await lwk.open('/dev/zero', 'r+');
    const empty = Buffer.alloc(0);
    const calls = {
      read: () => lwk.read(fd, empty),
      write: () => lwk.write(fd, empty),
      open: () => lwk.open(''),
      closeFile: () => lwk.closeFile(-1),
      bootLwk: () => bootLwk({}),
      close: () => lwk.close(),
    };
    for (const [name, call] of Object.entries(calls)) {
      if (name === 'close') await call();
      expect(await letsTimersRun(call), name).toBe(true);
    }
  });
});

test("a proxy's death closes the device while timers are mocked and microtasks stand still", async () => {
  const { lwk, device } = await bootRig();
  vi.useFakeTimers({ toFake: ['setTimeout', 'setImmediate', 'queueMicrotask'] });
  onTestFinished(() => vi.useRealTimers());
  process.kill(lwk.proxyPid, 'SIGKILL');
  for (let tries = 0; tries < 100 && lwk.regions.length > 0; tries++) serveEvents(100);
  expect(() => device.createQueuePair()).toThrow(expect.objectContaining({ code: 'ERR_CLOSED' }));
});

test.each(['preregistered', 'offloaded'])(
  'wrong arguments to an LWK that is %s get RdmaErrors',
  async (registration) => {
    const { lwk, device, path } = await bootRig({ registration });
    const fd = await lwk.open(path, 'w+');
    const [freed, mapping, detached] = [lwk.alloc(8), lwk.map(PAGE), new DataView(new ArrayBuffer(8))];
    lwk.free(freed);
    detach(detached);
    const odd = [undefined, null, true, -1, 0.5, Number.NaN, 2 ** 53, 1n, Symbol('odd'), '', 'a\0', [], {}, () => {}];
    const values = [
      ...odd,
      ...[0, 8, fd, freed, detached, mapping, mapping.address, Float64Array, lwk.alloc(8), Buffer.alloc(8)],
      ...odd.flatMap((x) => [{ lkey: 1, remoteAddress: x }, { address: mapping.address, length: x }, { position: x }]),
    ];
    const rest = fc.sample(fc.array(fc.constantFrom(...values), { maxLength: 2 }), { seed: 3, numRuns: values.length });
    const attempt = async (call) => {
      try {
        await call();
      } catch (error) {
        if (!(error instanceof RdmaError)) throw error;
      }
    };
    const methods = 'read write open alloc allocUnsafe map register deregister free unmap closeFile stats'.split(' ');
    for (const method of methods) {
      for (const [i, value] of values.entries()) {
        await attempt(() => lwk[method](value, ...rest[i]));
        const first = { read: fd, write: fd, open: path, register: mapping.address }[method];
        if (first !== undefined) await attempt(() => lwk[method](first, value, rest[i][0]));
      }
    }
    for (const value of odd.filter((x) => x !== undefined && x !== null && x !== true)) {
      const boots = ['device', 'size', 'registration', 'unmap', 'remoteAccess', 'detachOnFree'].map((name) =>
        bootLwk({ device, size: PAGE, [name]: value }),
      );
      expect(await outcomes(...boots, bootLwk(value))).toEqual(Array(7).fill('ERR_INVALID_ARGUMENT'));
    }
    expect(await outcomes(bootLwk({ size: PAGE, maxSize: MiB }))).toEqual(['ERR_UNKNOWN_OPTION']);
    expect(await lwk.write(await lwk.open(path, 'w'), lwk.alloc(8))).toBe(8);
  },
);
