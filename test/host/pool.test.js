import fc from 'fast-check';
import { createPool } from 'rdma-prereg';
import { describe, expect, onTestFinished, test } from 'vitest';

const KiB = 1024;
const MiB = 1024 * KiB;

function openPool(options = { size: MiB }) {
  const pool = createPool(options);
  onTestFinished(() => pool.close());
  return pool;
}

const coded = (code) => expect.objectContaining({ name: 'RdmaError', code });

describe('allocation', () => {
  test.each([Int8Array, Uint16Array, Float32Array, Float64Array, BigInt64Array, Buffer])('gives a %o', (type) => {
    const array = openPool().alloc(type, 100);
    expect(array).toBeInstanceOf(type);
    expect(array.length).toBe(100);
  });

  test('gives a Buffer for a size, and its ArrayBuffer shows nothing else of the pool', () => {
    const array = openPool().alloc('1K');
    expect([Buffer.isBuffer(array), array.length, array.buffer.byteLength]).toEqual([true, KiB, KiB]);
  });

  test('alloc zeroes reused memory, and allocUnsafe does not', () => {
    const pool = openPool();
    pool.free(pool.alloc(5000).fill(7));
    const dirty = pool.allocUnsafe(5000);
    expect(dirty).toEqual(Buffer.alloc(5000, 7));
    pool.free(dirty);
    expect(pool.alloc(5000)).toEqual(Buffer.alloc(5000));
  });

  test('an empty array can be registered, and freed once', () => {
    const pool = openPool();
    const empty = pool.alloc(0);
    expect(pool.register(empty).length).toBe(0);
    pool.free(empty);
    expect(() => pool.free(empty)).toThrow(coded('ERR_FREED'));
  });

  test('live arrays keep their bytes and addresses, and freeing all restores one extent to each region', () => {
    const step = fc.record({ bytes: fc.oneof(fc.nat(2100), fc.nat(60_000)), victim: fc.option(fc.nat(), { freq: 2 }) });
    const property = fc.property(fc.array(step, { maxLength: 150, size: 'max' }), (steps) => {
      const pool = createPool({ size: '64K', maxSize: '64M' });
      const live = [];
      const retire = ({ array, mark, registration }) => {
        expect(array.equals(Buffer.alloc(array.length, mark))).toBe(true);
        expect(pool.register(registration.remoteAddress, array.length)).toEqual(registration);
        pool.free(array);
      };
      for (const [mark, { bytes, victim }] of steps.entries()) {
        const array = pool.alloc(bytes).fill(mark);
        live.push({ array, mark, registration: pool.register(array) });
        if (victim !== null) retire(live.splice(victim % live.length, 1)[0]);
      }
      live.forEach(retire);
      expect(pool.stats()).toMatchObject({ usedBytes: 0, allocations: 0, freeExtents: pool.regions.length });
      pool.close();
    });
    fc.assert(property, { seed: 2016, numRuns: 40 });
  });
});

describe('translation', () => {
  test('a view, a part of it and its address give the same place', () => {
    const pool = openPool();
    pool.map(8 * KiB);
    const array = pool.alloc(Float64Array, 1000);
    const base = pool.regions[0].remoteAddress;
    const at = (offset, length) => ({ lkey: 0, rkey: 0, offset, remoteAddress: base + offset, length });
    expect(pool.register(array)).toEqual(at(8 * KiB, 8000));
    expect(pool.register(array.subarray(8, 10))).toEqual(at(8 * KiB + 64, 16));
    expect(pool.register(new DataView(array.buffer, 3, 5))).toEqual(at(8 * KiB + 3, 5));
    expect(pool.register(base + 8 * KiB + 7999, 1)).toEqual(at(8 * KiB + 7999, 1));
  });

  test.each([64, 100, 2048, 4096, 10_000])('a range must lie inside one live allocation of %d bytes', (length) => {
    const pool = openPool();
    const [, { address }] = [pool.map(length), pool.map(length), pool.map(length)];
    expect(pool.register(address, length).length).toBe(length);
    for (const range of [
      [address, length + 1],
      [address - 1, 2],
      [address + length - 1, 2],
      [address + MiB / 2, 1],
      [address + 2 * MiB, 1],
      [address + 2 ** 44, 1],
      [0, 0],
    ]) {
      expect(() => pool.register(...range), String(range)).toThrow(coded('ERR_OUT_OF_RANGE'));
    }
    pool.unmap(address);
    expect(() => pool.register(address, 1)).toThrow(coded('ERR_OUT_OF_RANGE'));
  });

  test('a freed address stays refused when a later allocation lands elsewhere', () => {
    const pool = openPool();
    const [{ address }] = [pool.map(4 * KiB), pool.map(4 * KiB)];
    pool.unmap(address);
    expect(pool.map(64 * KiB).address).not.toBe(address);
    expect(() => pool.register(address, 1)).toThrow(coded('ERR_OUT_OF_RANGE'));
  });

  test('a view cannot widen its registration by overriding its properties', () => {
    const pool = openPool();
    const array = pool.alloc(100);
    const part = array.subarray(10, 20);
    const honest = [pool.register(array), pool.register(part)];
    for (const view of [array, part]) {
      Object.defineProperties(view, { byteLength: { value: MiB }, byteOffset: { value: 4096 } });
    }
    expect([pool.register(array), pool.register(part)]).toEqual(honest);
  });
});

describe('growth', () => {
  test('adds whole regions up to maxSize, and moves nothing', () => {
    const pool = openPool({ size: MiB, maxSize: '5M' });
    const first = pool.alloc(MiB).fill(1);
    const registration = pool.register(first);
    const rest = Array.from({ length: 4 }, () => pool.alloc(MiB).fill(2));
    expect(pool.regions.map(({ length }) => length / MiB)).toEqual([1, 1, 2, 1]);
    expect(rest.map((array) => pool.register(array).offset / MiB)).toEqual([0, 0, 1, 0]);
    expect(() => pool.alloc(1)).toThrow(coded('ERR_POOL_FULL'));
    expect(pool.register(first)).toEqual(registration);
    expect(first.equals(Buffer.alloc(MiB, 1))).toBe(true);
  });

  test('makes a region as large as one allocation needs', () => {
    const pool = openPool({ size: '4K', maxSize: '64M' });
    expect(pool.alloc(10 * MiB + 1).fill(1).length).toBe(10 * MiB + 1);
    expect(pool.regions).toHaveLength(2);
  });

  test('copes with sizes that are not whole pages', () => {
    const pool = openPool({ size: 5000, maxSize: 20_000 });
    expect([pool.alloc(5000).length, pool.alloc(9000).length]).toEqual([5000, 9000]);
  });
});

describe('misuse', () => {
  function freed(pool, options) {
    const array = pool.alloc(64);
    pool.free(array, options);
    return array;
  }

  function detached() {
    const array = new Uint8Array(64);
    structuredClone(array.buffer, { transfer: [array.buffer] });
    return array;
  }

  function unmapTwice(pool) {
    const { address } = pool.map(64);
    pool.unmap(address);
    pool.unmap(address);
  }

  test.each([
    ['a double free', 'ERR_FREED', (pool) => pool.free(freed(pool))],
    ['a double free that did not detach', 'ERR_FREED', (pool) => pool.free(freed(pool, { detach: false }))],
    ['registering a freed array', 'ERR_FREED', (pool) => pool.register(freed(pool))],
    ['freeing ordinary memory', 'ERR_FOREIGN_BUFFER', (pool) => pool.free(Buffer.alloc(64))],
    ['registering ordinary memory', 'ERR_FOREIGN_BUFFER', (pool) => pool.register(new Float64Array(8))],
    ["freeing another pool's array", 'ERR_FOREIGN_BUFFER', (pool) => pool.free(openPool().alloc(64))],
    ["registering another pool's array", 'ERR_FOREIGN_BUFFER', (pool) => pool.register(openPool().alloc(64))],
    ['unmapping twice', 'ERR_FOREIGN_BUFFER', unmapTwice],
    ['unmapping from the middle', 'ERR_FOREIGN_BUFFER', (pool) => pool.unmap(pool.map(128).address + 64)],
    ['unmapping an array', 'ERR_FOREIGN_BUFFER', (pool) => pool.unmap(pool.register(pool.alloc(64)).remoteAddress)],
    ['registering a detached buffer', 'ERR_DETACHED', (pool) => pool.register(detached())],
    ['freeing a detached buffer', 'ERR_DETACHED', (pool) => pool.free(detached())],
    ['freeing part of an array', 'ERR_INVALID_ARGUMENT', (pool) => pool.free(pool.alloc(64).subarray(1))],
    ['more than the pool holds', 'ERR_POOL_FULL', (pool) => pool.alloc(MiB + 1)],
    ['more than the pool has left', 'ERR_POOL_FULL', (pool) => pool.map(MiB)],
    ['more than a buffer holds', 'ERR_TOO_LARGE', (pool) => pool.alloc(Float64Array, 2 ** 52)],
    ['a negative size', 'ERR_INVALID_ARGUMENT', (pool) => pool.alloc(-1)],
    ['a fractional size', 'ERR_INVALID_ARGUMENT', (pool) => pool.alloc(1.5)],
    ['a fractional count', 'ERR_INVALID_ARGUMENT', (pool) => pool.alloc(Float64Array, 0.5)],
    ['a class that is no typed array', 'ERR_INVALID_ARGUMENT', (pool) => pool.alloc(Array, 4)],
    ['an empty mapping', 'ERR_INVALID_ARGUMENT', (pool) => pool.map(0)],
    ['a fractional address', 'ERR_INVALID_ARGUMENT', (pool) => pool.register(pool.map(64).address + 0.5, 1)],
    ['a negative length', 'ERR_INVALID_ARGUMENT', (pool) => pool.register(pool.map(64).address, -1)],
    ['an unknown option', 'ERR_UNKNOWN_OPTION', (pool) => pool.free(pool.alloc(64), { detatch: false })],
  ])('%s gives %s, and the pool still works', (_, code, misuse) => {
    const pool = openPool();
    const witness = pool.alloc(64).fill(9);
    expect(() => misuse(pool)).toThrow(coded(code));
    const fresh = [pool.alloc(64).fill(1), pool.alloc(64).fill(2)];
    expect([...fresh, witness]).toEqual([1, 2, 9].map((mark) => Buffer.alloc(64, mark)));
  });

  test.each([
    [{ size: -1 }, 'ERR_INVALID_ARGUMENT', 'size'],
    [{ size: 0 }, 'ERR_INVALID_ARGUMENT', 'size'],
    [{ size: 4096.5 }, 'ERR_INVALID_ARGUMENT', 'size'],
    [{ size: '2M', maxSize: '1M' }, 'ERR_INVALID_ARGUMENT', 'maxSize'],
    [{ size: '999T' }, 'ERR_TOO_LARGE', '999 TiB'],
    [{ size: '1M', remoteAccess: 'write' }, 'ERR_INVALID_ARGUMENT', 'remoteAccess'],
    [{ size: '1M', detachOnFree: 'no' }, 'ERR_INVALID_ARGUMENT', 'detachOnFree'],
    [{ size: '1M', device: 'rxe0' }, 'ERR_INVALID_ARGUMENT', 'device'],
    [{ size: '1M', maxsize: '2M' }, 'ERR_UNKNOWN_OPTION', 'maxsize'],
  ])('createPool(%j) gives %s', (options, code, cause) => {
    expect(() => createPool(options)).toThrow(
      expect.objectContaining({ code, message: expect.stringContaining(cause) }),
    );
  });

  test('a closed pool refuses new work, and closing or freeing again is harmless', () => {
    const pool = openPool();
    const array = pool.alloc(64);
    const { address } = pool.map(64);
    pool[Symbol.dispose]();
    for (const call of [
      () => pool.alloc(1),
      () => pool.map(1),
      () => pool.register(array),
      () => pool.register(address, 1),
    ]) {
      expect(call).toThrow(coded('ERR_CLOSED'));
    }
    pool.free(array);
    pool.unmap(address);
    pool.close();
    expect(pool.regions).toEqual([]);
    expect(pool.stats()).toMatchObject({ usedBytes: 0, allocations: 0, freeExtents: 0 });
  });
});
