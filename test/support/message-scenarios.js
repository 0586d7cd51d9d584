// What messages must do over every link. Each scenario runs on all ranks of a world of three, and leaves nothing behind.
import assert from 'node:assert/strict';
import { setTimeout as sleep } from 'node:timers/promises';

const LARGE = 300_001;
const SIZES = [0, 1, 32, 33, 256, 257, 8192, 8193, 40_000, LARGE];

const pattern = (buffer, seed) => buffer.fill(Buffer.from([seed, 1, 2, 3, seed + 4, 5, 6]));
const isPattern = (buffer, seed) => buffer.equals(pattern(Buffer.alloc(buffer.length), seed));
const rejects = (promise, code, message = /./) => assert.rejects(promise, { code, message });

export const SCENARIOS = {
  async 'every size arrives between every kind of memory, and touches nothing beside it'(world) {
    const kinds = [(bytes) => world.alloc(bytes), (bytes) => Buffer.alloc(bytes)];
    for (const [source, sink] of kinds.flatMap((one) => kinds.map((other) => [one, other]))) {
      const buffer = (world.rank === 0 ? source : sink)(LARGE + 16);
      for (const [seed, bytes] of SIZES.entries()) {
        if (world.rank === 0) await world.send(pattern(buffer.subarray(3, 3 + bytes), seed), { to: 1, tag: seed });
        if (world.rank !== 1) continue;
        const status = await world.recv(buffer.fill(255).subarray(5), { from: 0 });
        assert.deepEqual(status, { from: 0, tag: seed, bytes, count: bytes });
        assert(isPattern(buffer.subarray(5, 5 + bytes), seed), `${bytes} bytes`);
        assert.deepEqual([buffer[4], buffer[5 + bytes]], [255, 255]);
      }
    }
  },

  async 'messages match in the order of the calls, whatever their sizes'(world) {
    const sizes = [8, 20_000, 8, 8, 20_000, 20_000, 8];
    const buffers = sizes.map((bytes, index) => (world.rank === 0 ? Buffer.alloc(bytes, index) : Buffer.alloc(20_000)));
    if (world.rank === 0) await Promise.all(buffers.map((buffer) => world.send(buffer, { to: 1, tag: 3 })));
    if (world.rank !== 1) return;
    const patterns = [{}, { from: 0 }, { tag: 3 }, { from: 0, tag: 3 }];
    await Promise.all(buffers.map((buffer, index) => world.recv(buffer, patterns[index % 4])));
    assert.deepEqual(
      buffers.map(([first]) => first),
      [...sizes.keys()],
    );
  },

  async 'a receive picks by tag and source, and a wildcard reports them'(world) {
    if (world.rank > 0) {
      await Promise.all([1, 2 ** 31 - 1].map((tag) => world.send(Int32Array.of(world.rank, tag), { to: 0, tag })));
      return;
    }
    const got = new Int32Array(3);
    assert.deepEqual(await world.recv(got, { from: 2, tag: 2 ** 31 - 1 }), {
      from: 2,
      tag: 2 ** 31 - 1,
      bytes: 8,
      count: 2,
    });
    assert.equal((await world.recv(got, { tag: 2 ** 31 - 1 })).from, 1);
    assert.equal((await world.recv(got, { from: 2 })).tag, 1);
    await world.recv(got);
    assert.deepEqual([...got], [1, 1, 0]);
  },

  async 'all ranks send a large message before any awaits its receive'(world) {
    const { rank, size } = world;
    const [out, into] = [pattern(world.alloc(LARGE), rank), world.alloc(LARGE)];
    const sent = world.send(out, { to: (rank + 1) % size });
    await sleep(10);
    await Promise.all([sent, world.recv(into)]);
    assert(isPattern(into, (rank + size - 1) % size));
  },

  async 'sendrecv shifts along a line whose ends are null'(world) {
    const { rank, size } = world;
    const into = Float64Array.of(-1);
    const options = { to: rank + 1 < size ? rank + 1 : null, from: rank > 0 ? rank - 1 : null };
    const { from, count } = await world.sendrecv(Float64Array.of(rank), into, options);
    assert.deepEqual([from, count, into[0]], [options.from, rank > 0 ? 1 : 0, rank - 1]);
  },

  async 'a rank sends to itself, before or after its receive'(world) {
    const into = Buffer.alloc(LARGE);
    const out = pattern(Buffer.alloc(LARGE), 1);
    await world.send(out, { to: world.rank });
    pattern(out, 2);
    await world.recv(into, { from: world.rank });
    assert(isPattern(into, 1));
    await world.sendrecv(out, into, { to: world.rank, from: world.rank });
    assert(isPattern(into, 2));
  },

  async 'probe leaves the message, and recvNew fits it'(world) {
    for (const count of [0, 3, 5000]) {
      const expected = Float64Array.from({ length: count }, (_, index) => index / 3);
      if (world.rank === 2) await world.send(expected, { to: 0, tag: 9 });
      if (world.rank !== 0) continue;
      assert.deepEqual(await world.probe(), { from: 2, tag: 9, bytes: 8 * count, count: 8 * count });
      assert.deepEqual(await world.recvNew(Float64Array), { from: 2, tag: 9, bytes: 8 * count, count, data: expected });
    }
  },

  async 'values keep their structure'(world) {
    const value = { map: new Map([[1n, new Date(5)]]), weights: new Float32Array(9000).fill(0.5), none: undefined };
    if (world.rank === 1) {
      await rejects(
        world.sendValue(() => {}, { to: 0 }),
        'ERR_INVALID_ARGUMENT',
        /cannot be sent/,
      );
      await world.sendValue(value, { to: 0, tag: 4 });
      await world.send(Buffer.from('text'), { to: 0 });
    }
    if (world.rank !== 0) return;
    assert.deepEqual(await world.recvValue(), { value, from: 1, tag: 4 });
    await rejects(world.recvValue(), 'ERR_INVALID_ARGUMENT', /rank 1 .* not a value/);
  },

  async 'a message that is too large gives both sizes, and its sender goes on'(world) {
    for (const bytes of [101, LARGE]) {
      if (world.rank === 0) await world.send(Buffer.alloc(bytes, 1), { to: 2 });
      if (world.rank !== 2) continue;
      const into = Buffer.alloc(100);
      await rejects(world.recv(into), 'ERR_TRUNCATED', new RegExp(`${bytes} bytes.* 100`));
      assert(into.every((byte) => byte === 0));
    }
  },

  async 'an aborted receive consumes nothing'(world) {
    const into = Buffer.alloc(1);
    if (world.rank === 0) {
      await rejects(world.recv(into, { signal: AbortSignal.abort() }), 'ERR_ABORTED');
      const controller = new AbortController();
      const waits = [world.recv(into, { signal: controller.signal }), world.probe({ signal: controller.signal })];
      controller.abort('enough');
      for (const wait of waits) await assert.rejects(wait, { code: 'ERR_ABORTED', cause: 'enough' });
      await world.send(into, { to: 1 });
      await world.recv(into);
      assert.equal(into[0], 7);
    } else if (world.rank === 1) {
      await world.recv(into);
      await world.send(Buffer.of(7), { to: 0 });
    }
  },

  async 'a buffer that is freed during its send still arrives, and its next owner is untouched'(world) {
    if (world.rank === 0) {
      const out = pattern(world.alloc(LARGE), 9);
      const sent = world.send(out, { to: 1 });
      world.pool.free(out);
      const next = world.alloc(LARGE).fill(3);
      await sent;
      assert(next.every((byte) => byte === 3));
    } else if (world.rank === 1) assert(isPattern((await world.recvNew()).data, 9));
  },

  async 'bad arguments are refused before anything is sent'(world) {
    const buffer = Buffer.alloc(16);
    for (const options of [undefined, { to: undefined }, { to: 3 }, { to: -1 }, { to: 0.5 }, { to: '1' }]) {
      await rejects(world.send(buffer, options), 'ERR_INVALID_ARGUMENT', /rank from 0 to 2/);
    }
    for (const tag of [-1, 2 ** 31, 1.5, undefined, null]) {
      await rejects(world.send(buffer, { to: 0, tag }), 'ERR_INVALID_ARGUMENT', /tag/);
      await rejects(world.recv(buffer, { tag }), 'ERR_INVALID_ARGUMENT', /tag/);
    }
    await rejects(world.recv(buffer, { from: undefined }), 'ERR_INVALID_ARGUMENT', /from/);
    await rejects(world.recv(buffer, { source: 0 }), 'ERR_UNKNOWN_OPTION', /source/);
    await rejects(world.recv(buffer, { signal: {} }), 'ERR_INVALID_ARGUMENT', /signal/);
    await rejects(world.send([1], { to: 0 }), 'ERR_INVALID_ARGUMENT', /typed array/);
    await rejects(world.recvNew(Array), 'ERR_INVALID_ARGUMENT', /type/);
    await rejects(
      world.sendrecv(buffer.subarray(0, 9), buffer.subarray(8), { to: 0 }),
      'ERR_INVALID_ARGUMENT',
      /overlap/,
    );
  },
};

/** Each has a communicator of its own, so that one's wildcards cannot take the next one's messages. */
export async function runScenarios(world) {
  for (const [name, scenario] of Object.entries(SCENARIOS)) {
    const communicator = await world.dup();
    await scenario(communicator).catch((cause) => {
      throw new Error(`rank ${world.rank}: ${name}`, { cause });
    });
    if (world.rank === 0) console.log(`passed: ${name}`);
  }
}
