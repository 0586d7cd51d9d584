// A job over verbs as an ordinary user, whose memlock limit is 8 MiB.
import { expect, test } from 'vitest';
import { asOrdinaryUser } from '../support/process.js';
import { runRanks } from '../support/ranks.js';

async function expectJob(body) {
  const source = `import assert from 'node:assert/strict';
    import { setTimeout as sleep } from 'node:timers/promises';
    import { createPool, openDevice } from 'rdma-prereg';
    import { init } from 'rdma-prereg/mpi';
    const world = await init();
    const { rank } = world;
    const MiB = 2 ** 20;
    ${body}
    assert.deepEqual(world.failedRanks, []);
    await world.close();`;
  const options = { prefix: asOrdinaryUser(), timeout: 150_000, env: { NODE_OPTIONS: '--no-warnings' } };
  expect(await runRanks(2, source, options)).toMatchObject({ status: 0, stderr: '' });
}

test('every call works on ordinary arrays past the limit, and ERR_MEMLOCK names the rank', () =>
  expectJob(`
    const large = new Float64Array(1.25 * MiB).fill(rank + 1);
    await world.allreduce(large);
    assert.deepEqual([large[0], large.at(-1)], [3, 3]);
    const kept = [];
    for (const part of [large, ...Array(4).fill(large.subarray(0, MiB / 4))]) {
      if (rank === 0) await world.send(part, { to: 1, timeoutMs: 100_000 });
      else kept.push((await world.recvNew(Float64Array)).data);
    }
    assert(kept.every((data) => data.at(-1) === 3));
    assert(world.pool.stats().size <= 4 * MiB);
    await world.reduce(large.subarray(0, MiB / 2), { root: 1 });
    assert.equal(large[0], rank === 1 ? 6 : 3);
    assert.throws(() => world.alloc('16MiB'), { code: 'ERR_MEMLOCK', rank, message: /^Rank \\d on guest0 cannot pin/ });`));

test('a rank that cannot pin a connection is told so, and connects once it can', () =>
  expectJob(`
    const device = openDevice();
    const hoard = [];
    for (let size = 4 * MiB; rank === 0 && size >= 4096; size /= 2) {
      try { hoard.push(createPool({ device, size })); } catch {}
    }
    if (rank === 0) {
      const refused = { code: 'ERR_MEMLOCK', rank: 0 };
      await Promise.all([assert.rejects(world.sendValue(0, { to: 1 }), refused), assert.rejects(world.recvValue({ from: 1 }), refused)]);
      device.close();
    } else await sleep(1000);
    const [, { value }] = await Promise.all([world.sendValue(rank + 1, { to: 1 - rank }), world.recvValue({ from: 1 - rank })]);
    assert.equal(value, 2 - rank);`));

test('a throw in a finally is shown, after the deadlock that it causes', async () => {
  const source = `import { init } from 'rdma-prereg/mpi';
    const world = await init();
    try {
      await world.barrier();
      if (world.rank === 1) throw new Error('my real bug');
      await world.recvValue({ from: 2 - world.rank });
    } finally {
      await world.close();
    }`;
  const { status, stderr } = await runRanks(3, source, { prefix: asOrdinaryUser(), timeout: 150_000 });
  expect(stderr).toMatch(/rank 0 waits in recvValue \(a receive from rank 2.*Error: my real bug/s);
  expect(status).toBe(1);
});
