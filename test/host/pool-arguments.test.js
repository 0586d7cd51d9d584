import fc from 'fast-check';
import { createPool, RdmaError } from 'rdma-prereg';
import { expect, test } from 'vitest';

const METHODS = ['alloc', 'allocUnsafe', 'free', 'map', 'unmap', 'register', 'deregister', 'stats'];

function shrunk() {
  const buffer = new ArrayBuffer(16, { maxByteLength: 16 });
  const view = new DataView(buffer, 8, 8);
  buffer.resize(0);
  return view;
}

const unprintable = {
  get [Symbol.toStringTag]() {
    throw new Error('from a getter');
  },
};

/** Values that are nearly right reach further than random ones. */
function nearMisses(pool) {
  const array = pool.alloc(Float64Array, 16);
  const gone = pool.alloc(64);
  const goneView = new DataView(gone.buffer);
  pool.free(gone);
  const { address } = pool.map(4096);
  return [
    ...[array, array.subarray(1), array.buffer, new DataView(array.buffer), Object.create(array), new Proxy(array, {})],
    ...[gone, goneView, shrunk(), new Uint8Array(new SharedArrayBuffer(8)), Object.create(Uint8Array.prototype)],
    ...[address, address + 1, address - 0.5, -0, 0, 1, 4096, 2 ** 31, 2 ** 32, 2 ** 53, Number.NaN, '1K', '9T', 1n],
    ...[Float64Array, Buffer, DataView, class extends Uint8Array {}, Symbol('x'), unprintable],
    ...[undefined, null, pool, pool.register(array), { detach: 1 }, { detach: false }, { remoteAccess: 'read' }],
  ];
}

const anything = fc.anything({ withBigInt: true, withTypedArray: true, withNullPrototype: true, maxDepth: 1 });
const argument = fc.oneof(
  { weight: 4, arbitrary: fc.record({ nearMiss: fc.nat() }) },
  { weight: 1, arbitrary: fc.record({ value: anything }) },
);
const call = fc.tuple(fc.constantFrom(...METHODS), fc.array(argument, { maxLength: 3 }));

function resolve(values, { nearMiss, value }) {
  return nearMiss === undefined ? value : values[nearMiss % values.length];
}

function failsOnlyWithCode(action) {
  try {
    action();
  } catch (thrown) {
    if (!(thrown instanceof RdmaError) || thrown.code === 'ERR_SYSTEM') throw thrown;
  }
}

test('whatever a method is given, it works or gives a coded error, and spares other allocations', () => {
  const calls = fc.array(call, { maxLength: 100, size: 'max' });
  const property = fc.property(calls, fc.nat(150), (steps, closeAt) => {
    const pool = createPool({ size: '64K', maxSize: '1M' });
    const witness = pool.alloc(128).fill(9);
    const values = nearMisses(pool);
    for (const [index, [method, args]] of steps.entries()) {
      if (index === closeAt) pool.close();
      failsOnlyWithCode(() => pool[method](...args.map((each) => resolve(values, each))));
    }
    pool.close();
    expect(witness).toEqual(Buffer.alloc(128, 9));
  });
  fc.assert(property, { seed: 2016, numRuns: 300 });
});

test('whatever createPool is given, it works or gives a coded error', () => {
  const pool = createPool({ size: '64K' });
  for (const value of nearMisses(pool)) {
    expect(() => failsOnlyWithCode(() => createPool(value).close())).not.toThrow();
    for (const option of ['device', 'maxSize', 'remoteAccess', 'detachOnFree']) {
      expect(() => failsOnlyWithCode(() => createPool({ size: '4K', [option]: value }).close())).not.toThrow();
    }
  }
  pool.close();
});
