import { closeSync, openSync, readFileSync, readSync } from 'node:fs';
import fc from 'fast-check';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { copyBytes } from '../../dist/base/copy.js';
import { openDevice } from '../../dist/index.js';
import { bootLwk } from '../../dist/lwk/index.js';
import { Offloader } from '../../dist/lwk/offloader.js';
import { UnmapQueue } from '../../dist/lwk/unmap-queue.js';
import { bootRig, isRunning, openFifo, PAGE } from '../support/lwk.js';
import { connectedPair, expectBytes, fill, KiB, MiB, outcomes, pattern, thrownBy } from '../support/verbs.js';

function poke({ address, length }, seed) {
  copyBytes(address, 0, pattern(length, seed), 0, length);
}

function offloadsOf(lwk, work) {
  const before = lwk.stats().offloads;
  work();
  return lwk.stats().offloads - before;
}

function switchOffPiggybacking() {
  const spy = vi.spyOn(UnmapQueue.prototype, 'add').mockImplementation(() => {});
  onTestFinished(() => spy.mockRestore());
}

describe('offloads', () => {
  test('a pre-registration and a lazy unmap make none, and the ranges ride on the next, merged', async () => {
    const { lwk, path } = await bootRig();
    const fd = await lwk.open(path, 'w');
    const offloads = offloadsOf(lwk, () => {
      for (const { address, length } of [lwk.map('64KiB'), lwk.map('64KiB')]) {
        lwk.deregister(lwk.register(address, length));
        lwk.unmap(address);
      }
    });
    expect(offloads).toBe(0);
    const { pendingUnmaps, piggybackedRanges } = lwk.stats();
    expect(pendingUnmaps).toBe(1);
    await lwk.closeFile(fd);
    expect(lwk.stats()).toMatchObject({ pendingUnmaps: 0, piggybackedRanges: piggybackedRanges + 1 });
  });

  test('an eager unmap, an offloaded registration and its deregistration make one each', async () => {
    const { lwk, a } = await bootRig({ unmap: 'eager', registration: 'offloaded' });
    const { address } = lwk.map('64KiB');
    let key;
    expect(offloadsOf(lwk, () => (key = lwk.register(address, 64 * KiB)))).toBe(1);
    expect(lwk.stats().pseudoFaults).toBe(16);
    await a.write(pattern(8), key);
    expect(offloadsOf(lwk, () => lwk.deregister(key))).toBe(1);
    expect(offloadsOf(lwk, () => lwk.deregister(key))).toBe(0);
    expect(offloadsOf(lwk, () => lwk.unmap(address))).toBe(1);
    expect(lwk.stats().pendingUnmaps).toBe(0);
    expect(await outcomes(a.write(pattern(8), key))).toEqual(['ERR_REMOTE_ACCESS']);
  });
});

describe('the partition', () => {
  test.each(['preregistered', 'offloaded'])('takes RDMA with a key that the proxy has %s', async (registration) => {
    const { lwk, device, a } = await bootRig({ registration });
    const [source, target] = [fill(lwk.alloc(20_000)), lwk.alloc(30_000)];
    await a.write(source, lwk.register(target.subarray(10_000)));
    expectBytes(target, Buffer.concat([Buffer.alloc(10_000), source]));
    expect(device.stats().registrations).toBe(0);
  });

  test('is mapped whole by the proxy, and by the program only where it has allocated', async () => {
    const { lwk } = await bootRig();
    const { range, span, partition } = lwk.backing;
    const sizesIn = (pid) =>
      [...readFileSync(`/proc/${pid}/maps`, 'latin1').matchAll(/^(\w+)-(\w+) .*prereg(?:-proxy])?$/gm)]
        .map(([, start, end]) => [Number.parseInt(start, 16), Number.parseInt(end, 16)])
        .filter(([start]) => pid !== 'self' || (start >= range.address && start < range.address + span))
        .map(([start, end]) => end - start);
    expect(sizesIn(lwk.proxyPid).sort((x, y) => x - y)).toEqual([MiB, span]);
    expect(sizesIn('self')).toEqual([]);
    const { address } = lwk.map(2 * PAGE);
    expect(sizesIn('self')).toEqual([2 * PAGE]);
    lwk.unmap(address);
    expect(sizesIn('self')).toEqual([]);
    expect(thrownBy(() => lwk.register(address, 1)).code).toBe('ERR_OUT_OF_RANGE');
    // The offsets of the proxy's two mappings.
    for (const offset of [2 ** 45, 2 ** 46]) {
      expect(() => partition.map(range.address, MiB, offset)).toThrow('not permitted');
    }
  });

  test('is reported as physical regions that cover it', async () => {
    const { lwk } = await bootRig({ size: 5 * MiB + PAGE });
    let covered = 0;
    for (const { offset, length, physicalAddress } of lwk.physicalRegions) {
      expect([offset, physicalAddress % PAGE]).toEqual([covered, 0]);
      covered += length;
    }
    expect(covered).toBe(5 * MiB + PAGE);
  });
});

describe('an address that is reused for other pages', () => {
  /** What the proxy sees there, by a file write or by a registration. The old pages hold pattern 1, the new ones 2. */
  async function seenAfterReuse(call, unmap, afterOpen) {
    const { lwk, a, path } = await bootRig({ registration: 'offloaded', unmap });
    const fd = await lwk.open(path, 'w');
    afterOpen?.();
    const first = lwk.map(2 * PAGE);
    poke(first, 1);
    await lwk.write(fd, first);
    lwk.unmap(first.address);
    // Arrays have addresses of their own, so this takes the old pages and leaves the address.
    const holder = fill(lwk.alloc(2 * PAGE), 1);
    const second = lwk.map(2 * PAGE);
    expect(second.address).toBe(first.address);
    poke(second, 2);
    const seen = Buffer.alloc(2 * PAGE);
    if (call === 'registration') await a.read(seen, lwk.register(second.address, second.length));
    else await lwk.write(fd, second, { position: 0 }).then(() => readFileSync(path).copy(seen));
    lwk.free(holder);
    return seen;
  }

  describe.each(['file write', 'registration'])('shows an offloaded %s', (call) => {
    test.each(['lazy', 'eager'])('the new bytes after an unmap that is %s', async (unmap) => {
      expectBytes(await seenAfterReuse(call, unmap), pattern(2 * PAGE, 2));
    });

    test('stale bytes without piggybacking', async () => {
      expectBytes(await seenAfterReuse(call, 'lazy', switchOffPiggybacking), pattern(2 * PAGE, 1));
    });
  });

  /** Runs seeded steps, and counts the offloaded calls that saw other bytes than the program. */
  async function runModel(count) {
    const { lwk, a, path } = await bootRig({ registration: 'offloaded', size: '4MiB' });
    const fd = await lwk.open(path, 'w');
    const ours = openSync(path, 'r');
    onTestFinished(() => closeSync(ours));
    const [mappings, arrays, calls] = [[], [], []];
    const result = { stale: 0, checked: 0, mostInFlight: 0 };
    let [seeds, end, inFlight] = [0, 0, 0];
    const compare = (seen, { length, seed }) => {
      result.checked++;
      if (!seen.equals(pattern(length, seed))) result.stale++;
    };
    const map = (pages) => {
      const mapping = { ...lwk.map(pages * PAGE), seed: ++seeds };
      poke(mapping, mapping.seed);
      return mapping;
    };
    const write = (mapping) => {
      const [position, seen] = [end, Buffer.alloc(mapping.length)];
      end += mapping.length;
      result.mostInFlight = Math.max(result.mostInFlight, ++inFlight);
      const call = lwk.write(fd, mapping, { position }).then(() => {
        inFlight--;
        readSync(ours, seen, 0, seen.length, position);
        compare(seen, mapping);
      });
      calls.push(call);
    };
    const any = (n) => mappings[n % mappings.length];
    const steps = {
      map: (n) => mappings.push(map(1 + (n % 3))),
      unmap: (n) => lwk.unmap(mappings.splice(n % mappings.length, 1)[0].address),
      shiftPages: (n) => (n % 2 && arrays.length > 0 ? lwk.free(arrays.shift()) : arrays.push(lwk.alloc(PAGE))),
      write: (n) => write(any(n)),
      settle: () => Promise.all(calls.splice(0)),
      async register(n) {
        const seen = Buffer.alloc(any(n).length);
        const key = lwk.register(any(n).address, seen.length);
        await a.read(seen, key);
        lwk.deregister(key);
        compare(seen, any(n));
      },
      async overflow() {
        const many = Array.from({ length: 160 }, () => map(1)).sort((x, y) => x.address - y.address);
        const [even, odd] = [0, 1].map((parity) => many.filter((_, i) => i % 2 === parity));
        even.forEach(write);
        await steps.settle();
        for (const { address } of even) lwk.unmap(address);
        arrays.push(lwk.alloc(PAGE));
        const again = even.map(() => map(1));
        again.forEach(write);
        for (const { address } of [...again, ...odd]) lwk.unmap(address);
        await steps.settle();
      },
    };
    const names = ['map', 'map', 'unmap', 'unmap', 'shiftPages', 'write', 'write', 'write', 'settle', 'register'];
    const sequence = fc.sample(fc.noBias(fc.tuple(fc.constantFrom(...names), fc.nat(999))), {
      seed: 3,
      numRuns: count,
    });
    sequence.splice(count / 2, 0, ['overflow']);
    for (const [name, n] of sequence) await steps[mappings.length === 0 && name !== 'overflow' ? 'map' : name](n ?? 0);
    await steps.settle();
    return { ...result, ...lwk.stats() };
  }

  test('is never stale in a random sequence, with overflow and calls in flight together', async () => {
    const { stale, checked, mostInFlight, unmapOverflows, pendingFrees } = await runModel(600);
    expect({ stale, pendingFrees }).toEqual({ stale: 0, pendingFrees: 0 });
    expect(checked).toBeGreaterThan(300);
    expect(mostInFlight).toBeGreaterThan(4);
    expect(unmapOverflows).toBeGreaterThan(0);
  });

  test('is stale in such a sequence without piggybacking', async () => {
    switchOffPiggybacking();
    expect((await runModel(100)).stale).toBeGreaterThan(0);
  });
});

describe('the end of an LWK', () => {
  test("by the proxy's death rejects the waiting calls, and ends its keys", async () => {
    const rig = await bootRig();
    const { lwk, device, b } = rig;
    const other = openDevice();
    onTestFinished(() => other.close());
    const [peer, ours] = [other.createQueuePair(), device.createQueuePair()];
    peer.connect(ours.address);
    ours.connect(peer.address);
    const target = lwk.alloc(8);
    const key = lwk.register(target);
    await peer.write(pattern(8, 1), key);

    const { fd } = await openFifo(rig);
    const reads = Array.from({ length: 12 }, (_, i) => lwk.read(fd, i % 2 ? lwk.alloc(8) : Buffer.alloc(8)));
    const ended = outcomes(...reads, b.recv(Buffer.alloc(8)), lwk.closeFile(fd));
    process.kill(lwk.proxyPid, 'SIGKILL');
    expect(await ended).toEqual(Array(14).fill('ERR_PROXY_DIED'));
    expect(thrownBy(() => device.createQueuePair()).code).toBe('ERR_CLOSED');
    expect(await outcomes(peer.write(pattern(8, 2), key))).toEqual(['ERR_PEER_UNREACHABLE']);
    expectBytes(target, pattern(8, 1));
  });

  test("by the proxy's death is reported by a call that blocks", async () => {
    const { lwk } = await bootRig({ registration: 'offloaded' });
    const array = lwk.alloc(8);
    process.kill(lwk.proxyPid, 'SIGKILL');
    expect(thrownBy(() => lwk.register(array)).code).toBe('ERR_PROXY_DIED');
  });

  test.each(['preregistered', 'offloaded'])(
    'by close revokes %s keys, and leaves arrays valid',
    async (registration) => {
      const rig = await bootRig({ registration });
      const { lwk, device, a } = rig;
      const array = fill(lwk.alloc(100_000));
      const key = lwk.register(array);
      const { fd } = await openFifo(rig);
      const read = outcomes(lwk.read(fd, lwk.map(8)), lwk.read(fd, Buffer.alloc(8)));
      await lwk.close();
      expect(await read).toEqual(['ERR_CLOSED', 'ERR_CLOSED']);
      expect(isRunning(lwk.proxyPid)).toBe(false);
      expect(await outcomes(a.write(pattern(8, 5), key))).toEqual(['ERR_REMOTE_ACCESS']);
      expectBytes(array, pattern(100_000));
      const [pair, received] = [connectedPair(device), Buffer.alloc(100_000)];
      await Promise.all([pair.b.recv(received), pair.a.send(fill(array, 7))]);
      expectBytes(received, pattern(100_000, 7));
    },
  );

  test.each([0, 1, 2])('by closing the device after %i answers of the boot leaves no proxy', async (answers) => {
    const device = openDevice();
    const { call } = Offloader.prototype;
    let [pid, seen] = [0, 0];
    const spy = vi.spyOn(Offloader.prototype, 'call').mockImplementation(function (request) {
      pid = this.pid;
      return call.call(this, request).finally(() => ++seen === answers && device.close());
    });
    onTestFinished(() => spy.mockRestore());
    const boot = bootLwk({ device, size: '64KiB' });
    if (answers === 0) device.close();
    expect(await outcomes(boot)).toEqual(['ERR_CLOSED']);
    expect(pid).toBeGreaterThan(0);
    expect(isRunning(pid)).toBe(false);
  });
});
