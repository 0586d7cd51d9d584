import { readdirSync } from 'node:fs';
import { describe, expect, test } from 'vitest';
import { SCENARIOS } from '../support/message-scenarios.js';
import { asOrdinaryUser } from '../support/process.js';
import { runRanks } from '../support/ranks.js';

const support = (file) => JSON.stringify(new URL(`../support/${file}`, import.meta.url).href);

/** Runs `body` on every rank as an ordinary user, with `world`, `rank`, `size`, `assert` and `sleep`, and gives the job's output. */
async function job(ranks, body, { init = '', ...options } = {}) {
  const source = `
    import assert from 'node:assert/strict';
    import { setTimeout as sleep } from 'node:timers/promises';
    import { createPool } from 'rdma-prereg';
    import { init } from 'rdma-prereg/mpi';
    const world = await init(${init});
    const { rank, size } = world;
    ${body}
    await world.close();`;
  const { status, stdout, stderr } = await runRanks(ranks, source, { prefix: asOrdinaryUser(), ...options });
  expect({ status, stderr }).toEqual({ status: 0, stderr: '' });
  return stdout;
}

describe('messages', () => {
  test.each(['', '{ eagerLimit: 0 }', "{ eagerLimit: '64KiB' }"])('pass every scenario with init(%s)', async (init) => {
    const body = `assert.equal(world.transport, 'shm');
      await (await import(${support('message-scenarios.js')})).runScenarios(world);`;
    expect((await job(3, body, { init })).match(/^passed/gm)).toHaveLength(Object.keys(SCENARIOS).length);
  });

  test('of random sizes and kinds of memory arrive whole and in order, many at once and both ways', async () => {
    const output = await job(
      2,
      `
      const { seededRandom } = await import(${support('simulation.js')});
      const [sizes, kinds] = [seededRandom(1), seededRandom(2 + rank)];
      const make = (bytes) => (kinds(2) ? world.alloc(bytes) : Buffer.alloc(bytes));
      let checked = 0;
      for (let round = 0; round < 8; round++) {
        const lengths = Array.from({ length: 400 }, () => sizes(2 ** sizes(20)));
        const fill = (buffer, index) => buffer.fill(round + ':' + index);
        await Promise.all(lengths.flatMap((bytes, index) => {
          const into = make(bytes);
          const check = () => assert(into.equals(fill(Buffer.alloc(bytes), index)) && ++checked);
          return [world.send(fill(make(bytes), index), { to: 1 - rank }), world.recv(into).then(check)];
        }));
      }
      console.log(checked);`,
    );
    expect(output).toBe('3200\n3200\n');
  });

  test('100,000 to a rank that sleeps take a bounded amount of its memory', async () => {
    const output = await job(
      2,
      `
      const number = new Int32Array(64);
      if (rank === 1) {
        await sleep(700);
        console.log(world.runtime.engine.flowControl.heldBytes);
      }
      for (let i = 0; i < 100_000; i++) {
        if (rank === 0) await world.send(number.fill(i), { to: 1 });
        else assert.equal((await world.recv(number)) && number[63], i);
      }`,
    );
    expect(Number(output)).toBeGreaterThan(0);
    expect(Number(output)).toBeLessThan(5 * 2 ** 20);
  });

  test('behind a flood that is held back can still be received first', () =>
    job(
      2,
      `
      const byte = Buffer.alloc(1);
      const tags = [...Array(20_000).fill(1), 2];
      if (rank === 0) await Promise.all(tags.map((tag) => world.send(byte, { to: 1, tag })));
      else {
        await sleep(300);
        for (const tag of tags.reverse()) await world.recv(byte, { from: 0, tag });
      }`,
    ));

  test('are not held back from a sender that a collective waits for, behind another member', () =>
    job(
      3,
      `
      const [message, token] = [Buffer.alloc(8192), Buffer.alloc(1)];
      for (let i = 0; rank === 2 && i < 2000; i++) await world.send(message, { to: 0 });
      if (rank === 2) await world.send(token, { to: 1 });
      if (rank === 1) await world.recv(token, { from: 2 });
      await world.gather(token, { into: Buffer.alloc(3), timeoutMs: 20_000 });
      for (let i = 0; rank === 0 && i < 2000; i++) await world.recv(message, { from: 2 });`,
    ));

  test('leave a pool whose owner computes, and ordinary memory when it calls progress', () =>
    job(
      2,
      `
      const flag = (name) => process.argv[1] + name;
      const { existsSync, writeFileSync } = await import('node:fs');
      for (const [name, buffer] of [['pool', world.alloc(2 ** 22)], ['ordinary', Buffer.alloc(2 ** 22)]]) {
        if (rank === 0) {
          const sent = world.send(buffer.fill(5), { to: 1 });
          while (!existsSync(flag(name))) if (name === 'ordinary') world.progress();
          await sent;
        } else {
          await world.recv(buffer);
          assert.equal(buffer.at(-1), 5);
          writeFileSync(flag(name), '');
        }
      }`,
    ));

  test('whose buffer is detached fail at both ends, and the link goes on', () =>
    job(
      2,
      `
      const buffer = new Uint8Array(100_000);
      const transfer = rank === 0 ? world.send(buffer, { to: 1 }) : world.recv(buffer);
      if (rank === 0) structuredClone(buffer.buffer, { transfer: [buffer.buffer] });
      await assert.rejects(transfer, { code: 'ERR_DETACHED' });
      await world.barrier();`,
    ));

  test('leave room for timers', () =>
    job(
      2,
      `
      const stop = new Uint8Array(1);
      let fired = false;
      setTimeout(() => { fired = true; }, 50);
      do await world.allreduce(stop.fill(fired), { op: 'min' });
      while (!stop[0]);`,
    ));
});

describe('reductions in the arrays of the peers', () => {
  const reductions = (make) => `
    const count = 70_001;
    const make = ${make};
    const input = () => { const x = make(count); for (let i = 0; i < count; i++) x[i] = i * (rank + 1); return x; };
    const check = (x, first = 0) => assert(x.every((value, i) => value === ((first + i) * size * (size + 1)) / 2));
    const [a, b, c, into, atRoot] = [input(), input(), input(), make(count), make(count)];
    await Promise.all([world.allreduce(a), world.allreduce(b, { into })]);
    await world.reduce(b, { root: 1, into: atRoot });
    await world.reduce(c, { root: size - 1 });
    for (const result of [a, into, ...(rank === 1 ? [atRoot] : []), ...(rank === size - 1 ? [c] : [])]) check(result);
    assert.deepEqual(b, input());
    const counts = Array.from({ length: size }, (_, r) => (r === 0 ? count - 100 * (size - 1) : 100));
    const part = make(counts[rank]);
    await world.reduceScatter(b, { into: part, counts });
    check(part, rank === 0 ? 0 : counts[0] + 100 * (rank - 1));`;

  test.each([2, 3, 5])('are right on %i ranks, and take no scratch', (ranks) =>
    job(
      ranks,
      `
      const { allocator } = world.collectives.scratch;
      const { take } = allocator;
      allocator.take = (bytes) => (assert(bytes <= 4096), take(bytes));
      ${reductions('(count) => world.alloc(Float64Array, count)')}`,
    ),
  );

  test('are right beside ordinary, shared, resizable and WebAssembly memory', () => {
    const make = `(count) => [
      () => world.alloc(Float64Array, count),
      () => new Float64Array(count),
      () => new Float64Array(new SharedArrayBuffer(8 * count)),
      () => new Float64Array(new ArrayBuffer(8 * count, { maxByteLength: 16 * count })),
      () => new Float64Array(new WebAssembly.Memory({ initial: 9 }).buffer, 8, count),
    ][rank]()`;
    return job(5, reductions(make));
  });

  test('fail on every rank if WebAssembly memory grows under one, and the next one works', () =>
    job(
      2,
      `
      const memory = new WebAssembly.Memory({ initial: 256 });
      await world.barrier();
      if (rank === 1) await world.recvValue();
      const sum = world.allreduce(new Float64Array(memory.buffer));
      if (rank === 0) world.sendValue(memory.grow(1), { to: 1 });
      await assert.rejects(sum, { code: 'ERR_DETACHED' });
      const x = new Float64Array(memory.buffer, 0, 50_000).fill(1);
      await world.allreduce(x);
      assert.equal(x.at(-1), 2);`,
    ));

  test('fail on every rank if the counts differ, and the next one works', () =>
    job(
      3,
      `
      for (const odd of [50_001, 10]) {
        const x = world.alloc(Float64Array, rank === 2 ? odd : 50_000);
        await assert.rejects(world.allreduce(x), { code: 'ERR_MISMATCH', message: /count/ });
      }
      const x = world.alloc(Float64Array, 50_000).fill(1);
      await world.allreduce(x);
      assert.equal(x.at(-1), 3);`,
    ));

  test('give no partial sum when a rank dies after its block, and another has yet to finish', async () => {
    const source = `
      import { init } from 'rdma-prereg/mpi';
      const world = await init();
      const x = world.alloc(Float64Array, 3 * 2 ** 22);
      await world.allreduce(x);
      x.fill(1);
      await world.barrier();
      const sum = world.allreduce(x);
      if (world.rank === 0) Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 1500);
      if (world.rank === 2) setTimeout(() => process.kill(process.pid, 'SIGKILL'), 800);
      console.log(await sum.then(() => (x.every((each) => each === 3) ? 'whole' : 'partial'), ({ code }) => code));`;
    const { stdout } = await runRanks(3, source, { flags: ['--keep-going'] });
    expect(stdout).toMatch(/^((ERR_RANK_FAILED|whole)\n){2,3}$/);
  });
});

describe('the transport', () => {
  test('gives nothing to a caller that lacks the token, and leaves no file behind', async () => {
    const before = readdirSync('/dev/shm');
    await job(
      2,
      `
      const dist = import.meta.resolve('rdma-prereg').replace('index.js', '');
      const { core } = await import(dist + 'base/core-addon.js');
      const { helloMessage, parseCard } = await import(dist + 'mpi/transport/shm/control.js');
      const { Segment } = await import(dist + 'mpi/transport/shm/segment.js');
      if (rank === 0) {
        const own = parseCard(world.runtime.engine.transports[0].card);
        const stranger = new (core().ControlSockets)(own.name + '-stranger');
        const socket = stranger.connect(own.name, own.pid);
        stranger.send(socket, helloMessage(1, { token: Buffer.alloc(16) }), new Segment().memory.fd);
        await sleep(50);
        assert.deepEqual([stranger.peek(socket, Buffer.alloc(64)), stranger.receivedFd()], [0, -1]);
        await world.send(Buffer.alloc(1), { to: 1 });
      } else await world.recv(Buffer.alloc(1));
      await world.barrier();`,
    );
    expect(readdirSync('/dev/shm').filter((name) => name.includes('prereg') && !before.includes(name))).toEqual([]);
  });

  test('never loads libibverbs', () =>
    job(
      2,
      `
      await world.barrier();
      assert.doesNotMatch((await import('node:fs')).readFileSync('/proc/self/maps', 'latin1'), /ibverbs/);`,
    ));

  test('is not a silent fallback for verbs', async () => {
    const source = "import { init } from 'rdma-prereg/mpi'; await init({ transport: 'verbs' });";
    const { status, stderr } = await runRanks(2, source, { env: { PREREG_DEVICE: 'no_such_device' } });
    expect(status).not.toBe(0);
    expect(stderr).toContain('ERR_NO_DEVICE');
  });
});
