// Grids of ranks, blocks of arrays, and the small calls that a stencil needs.
import { inspect } from 'node:util';
import fc from 'fast-check';
import { expect, test } from 'vitest';
import { RdmaError as RootError } from '../../dist/index.js';
import { balancedDims } from '../../dist/mpi/grid.js';
import { block, RdmaError } from '../../dist/mpi/index.js';
import { runRanks } from '../../dist/testing/index.js';
import { runs } from '../support/fuzz.js';
import { withSimulation } from '../support/simulation.js';

const INVALID = { code: 'ERR_INVALID_ARGUMENT' };

test.each([
  [1, 3, [1, 1, 1]],
  [7, 2, [7, 1]],
  [12, 2, [4, 3]],
  [12, 3, [3, 2, 2]],
  [64, 3, [4, 4, 4]],
  [72, 2, [9, 8]],
  [1000, 3, [10, 10, 10]],
  [2 ** 20, 7, [8, 8, 8, 8, 8, 8, 4]],
])('%i ranks on %i axes are %j', (size, axes, dims) => expect(balancedDims(size, axes)).toEqual(dims));

test('a grid is in row-major order, and a shift wraps only where it is periodic', async () => {
  const places = await runRanks(6, async (world) => {
    const grid = await world.cartesian({ dims: [2, 3], periodic: [true, false] });
    const received = Int32Array.of(-1);
    await grid.sendrecv(Int32Array.of(grid.rank), received, grid.shift(1, 1));
    return [
      grid.coords,
      received[0],
      grid.shift(0),
      grid.shift(1, -2),
      grid.shift(0, -7),
      (await grid.cartesian({ dims: 3 })).dims,
    ];
  });
  expect(places.map(([coords, left]) => [...coords, left].join())).toEqual([
    '0,0,-1',
    '0,1,0',
    '0,2,1',
    '1,0,-1',
    '1,1,3',
    '1,2,4',
  ]);
  expect(places[5].slice(2)).toEqual([{ to: 2, from: 2 }, { to: 3, from: null }, { to: 2, from: 2 }, [3, 2, 1]]);
});

test('a bad grid is refused on the spot, and one on which the ranks disagree on all of them', async () => {
  await runRanks(4, async (world) => {
    const bad = [
      {},
      { dims: 0 },
      { dims: [] },
      { dims: [3, 2] },
      { dims: [-2, -2] },
      { dims: [2, 2], periodic: [true] },
      { dims: 2, periodic: 1 },
    ];
    for (const options of world.rank === 0 ? bad : [])
      await expect(world.cartesian(options)).rejects.toMatchObject(INVALID);
    await expect(world.cartesian({ dims: Int32Array.of(2, 2) })).rejects.toThrow('a plain array');
    await expect(world.cartesian({ dims: 2, periodic: world.rank === 3 })).rejects.toMatchObject({
      code: 'ERR_MISMATCH',
      message: expect.stringContaining(`but rank ${world.rank === 3 ? 0 : 3} does not`),
    });
    const grid = await world.cartesian({ dims: 2 });
    for (const args of [[2], [0, 0.5]]) expect(() => grid.shift(...args)).toThrow(expect.objectContaining(INVALID));
  });
});

test('splitByHost joins the ranks of each host', () =>
  withSimulation(5, { hostOf: (rank) => rank % 2 }, async ({ run }) => {
    const members = await run(async (world) => (await world.splitByHost()).allgatherValues(world.rank));
    expect(members.map(String)).toEqual(['0,2,4', '1,3', '0,2,4', '1,3', '0,2,4']);
  }));

/** The indexes of a block's elements, by the plain loop. */
function indexesOf({ shape, start, count }) {
  return shape.reduce(
    (indexes, length, axis) =>
      indexes.flatMap((index) => Array.from({ length: count[axis] }, (_, i) => index * length + start[axis] + i)),
    [0],
  );
}

test('any block is sent and received as its elements in order, and nothing beside it is touched', async () => {
  const axis = fc
    .integer({ min: 1, max: 7 })
    .chain((length) =>
      fc
        .nat(length)
        .chain((a) => fc.tuple(fc.constant(length), fc.constantFrom(0, 0, a), fc.constantFrom(length, length, 1, a))),
    );
  const types = fc.constantFrom(Uint8Array, Int16Array, Float32Array, Float64Array);
  await runRanks(1, (world) =>
    fc.assert(
      fc.asyncProperty(
        fc.array(axis, { minLength: 1, maxLength: 5 }),
        types,
        fc.boolean(),
        fc.nat(),
        async (axes, Type, isPooled, cut) => {
          const part = {
            shape: axes.map(([length]) => length),
            start: axes.map(([, start]) => start),
            count: axes.map(([length, start, count]) => Math.min(count, length - start)),
          };
          const length = part.shape.reduce((a, b) => a * b);
          const make = () => (isPooled ? world.alloc(Type, length + 2) : new Type(length + 2));
          const source = make()
            .map((_, i) => 1 + (i % 200))
            .subarray(1, -1);
          const indexes = indexesOf(part);
          world.sendSync(block(source, part), { to: 0 });
          const { data } = await world.recvNew(Type);
          expect([...data]).toEqual(indexes.map((index) => source[index]));
          // A message may be shorter than its receive.
          const sent = cut % 2 ? data.length : cut % (data.length + 1);
          const [target, expected] = [make(), new Type(length + 2)];
          for (const index of indexes.slice(0, sent)) expected[1 + index] = source[index];
          const { count } = await world.sendrecv(data.subarray(0, sent), block(target.subarray(1, -1), part), {
            to: 0,
          });
          expect([count, Buffer.from(target.buffer).equals(Buffer.from(expected.buffer))]).toEqual([sent, true]);
        },
      ),
      runs(400),
    ),
  );
});

test('a block is refused as a value, which would leave its elements behind', () =>
  runRanks(2, async (world) => {
    const part = block(new Uint8Array(4), { shape: [4], start: [1], count: [2] });
    await expect(world.sendValue(part, { to: 0 })).rejects.toThrow('A block is not a value');
    await expect(world.gatherValues(world.rank === 1 ? part : 0)).rejects.toThrow('A block is not a value');
  }));

test('a pending receive fills its block though the program has replaced Promise, as zone.js does', () =>
  runRanks(1, async (world) => {
    const target = new Uint8Array(4);
    const Native = Promise;
    globalThis.Promise = class extends Native {};
    let receiving;
    try {
      receiving = world.recv(block(target, { shape: [4], start: [1], count: [2] }));
    } finally {
      globalThis.Promise = Native;
    }
    await Promise.all([receiving, world.send(Uint8Array.of(7, 8), { to: 0 })]);
    expect([...target]).toEqual([0, 7, 8, 0]);
  }));

test('large faces cross in every form of call, and a block may be received where it was sent from', async () => {
  await runRanks(2, async (world) => {
    const { rank } = world;
    const cube = new Float64Array(90 * 90 * 4).fill(rank);
    const face = (z) => block(cube, { shape: [90, 90, 4], start: [0, 0, z], count: [90, 90, 1] });
    const peers = { to: 1 - rank, from: 1 - rank };
    const first = face(0);
    await Promise.all([
      world.sendrecv(first, first, peers),
      world.send(face(1), { to: 1 - rank }),
      world.recv(face(2), { from: 1 - rank }),
    ]);
    await world.send(first, { to: rank });
    expect(world.recvSync(face(3), { from: rank }).count).toBe(first.length);
    expect(world.sendrecvSync(face(0), face(1), { to: null, from: null }).from).toBe(null);
    expect(cube.every((value, i) => value === (i % 4 === 1 ? rank : 1 - rank))).toBe(true);
  });
});

test('a bad block is refused, and so is one whose array has gone', async () => {
  const array = new Float64Array(12);
  const good = { shape: [3, 4], start: [1, 1], count: [2, 3] };
  const changes = [
    { shape: [3, 5] },
    { shape: [] },
    { start: [1] },
    { start: [-1, 0] },
    { count: [3, 1] },
    { count: [1, 0.5] },
    { count: undefined },
  ];
  for (const change of changes)
    expect(() => block(array, { ...good, ...change })).toThrow(expect.objectContaining(INVALID));
  expect(() => block([1], good)).toThrow(expect.objectContaining(INVALID));
  await runRanks(1, async (world) => {
    const part = block(array, good);
    await expect(world.broadcast(part)).rejects.toMatchObject(INVALID);
    const receive = expect(world.recv(part)).rejects.toMatchObject({ code: 'ERR_DETACHED' });
    const moved = new Float64Array(structuredClone(array.buffer, { transfer: [array.buffer] }));
    await world.send(Float64Array.of(1), { to: 0 });
    await receive;
    await expect(world.send(part, { to: 0 })).rejects.toMatchObject({ code: 'ERR_DETACHED' });
    expect(moved.includes(1)).toBe(false);

    // An array that is freed during its receive is not reused until that has ended.
    const pooled = world.alloc(Float64Array, 12);
    const late = world.recv(block(pooled, good));
    world.pool.free(pooled, { detach: false });
    const next = world.alloc(Float64Array, 12);
    await Promise.all([late, world.send(Float64Array.of(1), { to: 0 })]);
    expect(next.includes(1)).toBe(false);
  });
});

test.each([8, 300_000])('sendrecv in one buffer of %i elements replaces it', async (length) => {
  const firsts = await runRanks(3, async (world) => {
    const array = world.alloc(Int32Array, length).fill(world.rank);
    const ring = { to: (world.rank + 1) % 3, from: (world.rank + 2) % 3 };
    await world.sendrecv(array, array, ring);
    await world.sendrecv(array, array.subarray(), ring);
    await expect(world.sendrecv(array, array.subarray(1), ring)).rejects.toMatchObject(INVALID);
    return [...new Set(array)];
  });
  expect(firsts).toEqual([[1], [2], [0]]);
});

test('tryProbe gives null or the status at once, and leaves the message', async () => {
  await runRanks(2, async (world) => {
    if (world.rank === 1) return world.recvValue().then(() => world.send(Buffer.alloc(100_000), { to: 0, tag: 4 }));
    expect([world.tryProbe(), world.tryProbe({ from: null }).from, world.pending()]).toEqual([null, null, []]);
    expect(() => world.tryProbe({ timeoutMs: 1 })).toThrow(expect.objectContaining({ code: 'ERR_UNKNOWN_OPTION' }));
    await world.sendValue('now', { to: 1 });
    while (world.tryProbe({ from: 1 }) === null) await new Promise(setImmediate);
    expect([world.tryProbe({ tag: 5 }), world.tryProbe({ tag: 4 })]).toEqual([
      null,
      { from: 1, tag: 4, bytes: 100_000, count: 100_000 },
    ]);
    expect((await world.recvNew()).bytes).toBe(100_000);
    return expect(world.tryProbe()).toBe(null);
  });
});

test('a world knows its place on its host, and prints in one line', async () => {
  const [, lines] = await runRanks(2, async (world) => [
    [world.localRank, world.localSize].join(),
    inspect(world),
    inspect(await world.cartesian({ dims: 1 })),
  ]);
  expect(lines).toEqual([
    '1,2',
    "World { rank: 1, size: 2, transport: 'shm' }",
    'Grid { rank: 1, size: 2, dims: [ 2 ], coords: [ 1 ] }',
  ]);
  expect(RdmaError).toBe(RootError);
});
