// Jobs under an ordinary user's limits, and in the places where users put them.
import { mkdirSync, mkdtempSync, rmSync, symlinkSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { buildSync } from 'esbuild';
import { describe, expect, onTestFinished, test } from 'vitest';
import { asOrdinaryUser, ROOT, runScript } from '../support/process.js';
import { runRanks } from '../support/ranks.js';

const program = (body, before = '') => `
  import assert from 'node:assert/strict';
  import { closeSync, openSync } from 'node:fs';
  import { setTimeout as sleep } from 'node:timers/promises';
  import { createPool } from 'rdma-prereg';
  import { init } from 'rdma-prereg/mpi';
  ${before}
  const world = await init();
  const { rank, size } = world;
  ${body}
  assert.deepEqual(world.failedRanks, []);
  await world.close();`;
const CLEAN = { status: 0, stderr: '' };

test('an alltoall works where the ranks have more descriptors on their way than the limit', async () => {
  const body = `const [sent, into] = [0, 1].map(() => world.alloc(Int32Array, 5000 * size).fill(rank));
    await world.alltoall(sent, { into });
    assert(into.every((value, i) => value === Math.floor(i / 5000)));
    const peers = [...Array(size).keys()];
    await Promise.all(peers.flatMap((peer) => [world.sendValue(rank, { to: peer }), world.recvValue({ from: peer })]));`;
  const env = { NODE_OPTIONS: '--no-warnings' };
  expect(await runRanks(16, program(body), { env, prefix: asOrdinaryUser({ descriptors: 100 }) })).toMatchObject(CLEAN);
});

describe.concurrent('a rank that is out of descriptors', () => {
  const hoard = `const fds = [];
    const useUp = () => { try { for (;;) fds.push(openSync('/dev/null')); } catch {} };
    const giveBack = () => fds.splice(0).forEach((fd) => closeSync(fd));
    const array = world.alloc(Float64Array, 50_000);`;
  const CALLS = {
    send: '(rank === 0 ? world.send(array.fill(2), { to: 1 }) : world.recv(array, { from: 0 }))',
    recv: '(rank === 1 ? world.send(array.fill(2), { to: 0 }) : world.recv(array, { from: 1 }))',
    allreduce: 'world.allreduce(array.fill(1))',
  };
  const prefix = asOrdinaryUser({ descriptors: 128 });

  test.each(Object.keys(CALLS))('goes on with its %s once it has some', async (call) => {
    const body = `${hoard}
      if (rank === 0) { useUp(); setTimeout(giveBack, 1500); } else await sleep(300);
      await ${CALLS[call]};
      assert.equal(array.at(-1), 2);`;
    expect(await runRanks(2, program(body), { prefix })).toMatchObject(CLEAN);
  });

  test.each(Object.keys(CALLS))('is told so by a %s, and blames no peer', async (call) => {
    const body = `${hoard}
      const expected = { code: 'ERR_SYSTEM', rank: 0, message: /^Rank 0 cannot .*ulimit -n/ };
      if (rank === 0) {
        useUp();
        await assert.rejects(${CALLS[call]}, expected);
        giveBack();
      } else {
        await sleep(300);
        if (${call === 'allreduce'}) await assert.rejects(${CALLS[call]}, { code: 'ERR_SYSTEM', rank: 0 });
      }
      await ${CALLS[call]};
      assert.equal(array.at(-1), 2);`;
    const { status, stderr } = await runRanks(2, program(body), { prefix });
    expect(stderr).toMatch(/^.*RdmaWarning: Rank 0 keeps trying.*\n.*trace-warnings.*\n$/);
    expect(status).toBe(0);
  });

  test('waits for a region that has come on a socket which it cannot accept', async () => {
    const body = `${hoard}
      if (rank === 0) {
        await world.sendValue(0, { to: 1 });
        useUp();
        setTimeout(giveBack, 2500);
        await world.send(new Float64Array(array.length).fill(2), { to: 1, tag: 1 });
      } else {
        const sent = world.sendValue(0, { to: 0 });
        await world.recv(array, { from: 0, tag: 1 });
        assert.equal(array.at(-1), 2);
        await sent;
      }`;
    const before = 'const computeMs = process.env.PMI_RANK === "1" ? 700 : 0;';
    const late = 'Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, computeMs);';
    expect(await runRanks(2, program(late + body, before), { prefix })).toMatchObject(CLEAN);
  });

  test('still maps the pool of a peer that it knows', async () => {
    const body = `${hoard}
      await world.barrier();
      if (rank === 0) useUp();
      await world.barrier();
      const grown = rank === 0 ? array : world.alloc(Float64Array, 2 ** 20).subarray(0, array.length);
      await world.allreduce(grown.fill(1));
      assert.equal(grown.at(-1), 2);
      if (rank === 0) assert.throws(() => world.alloc('8MiB'), { code: 'ERR_SYSTEM', message: /ulimit -n/ });`;
    expect(await runRanks(2, program(body), { prefix })).toMatchObject(CLEAN);
  });
});

test("init works under a limit of address space below the host's memory, which a pool's error names", async () => {
  const body = `await world.allreduce(world.alloc(Float64Array, 2 ** 22));
    assert.throws(() => createPool({ size: '2MiB', maxSize: '4GiB' }), { code: 'ERR_SYSTEM', message: /ulimit -v/ });`;
  expect(await runRanks(2, program(body), { prefix: ['prlimit', `--as=${2 ** 32}`] })).toMatchObject(CLEAN);
});

test("a rank without addresses for a peer's pool is told so, and the link goes on", async () => {
  const body = `const array = rank === 0 ? new Float64Array(50_000) : world.pool.allocUnsafe(Float64Array, 2 ** 29 - 1).subarray(0, 50_000);
    const refused = { code: 'ERR_SYSTEM', rank: 0, message: /ulimit -v/ };
    await assert.rejects(rank === 0 ? world.send(array, { to: 1 }) : world.recv(array), refused);
    await (rank === 1 ? world.send(array.fill(4), { to: 0 }) : world.recv(array));
    assert.equal(array.at(-1), 4);`;
  const flags = ['--exec', 'sh', '-c', '[ $PMI_RANK = 0 ] && ulimit -v 4194304; exec node "$0"'];
  expect(await runRanks(2, program(body), { flags })).toMatchObject(CLEAN);
});

test('a second init in a worker that was made before the first is refused, and harms nothing', async () => {
  const before = `import { once } from 'node:events';
    import { isMainThread, parentPort, Worker } from 'node:worker_threads';
    if (!isMainThread) {
      await once(parentPort, 'message');
      await assert.rejects(init(), { code: 'ERR_LAUNCHER', message: /in this thread or another.*dup/ });
      process.exit(0);
    }
    const worker = new Worker(new URL(import.meta.url));`;
  const body = `worker.postMessage(0);
    assert.deepEqual(await once(worker, 'exit'), [0]);
    await world.barrier();`;
  expect(await runRanks(2, program(body, before))).toMatchObject(CLEAN);
});

test("with the transport 'shm', ranks in different network namespaces are told at init that they cannot share memory", async () => {
  const source = `import { init } from 'rdma-prereg/mpi';
    await init({ transport: 'shm' }).catch(({ code, rank, message }) => console.log(code, rank, /network namespaces/.test(message)));`;
  const apart = `unshare ${process.getuid() === 0 ? '' : '--map-current-user'} --net`;
  const flags = ['--exec', 'sh', '-c', `[ $PMI_RANK = 0 ] && exec node "$0"; exec ${apart} node "$0"`];
  const { stdout } = await runRanks(2, source, { flags });
  expect(stdout.trim().split('\n').sort()).toEqual(['ERR_MISMATCH 0 true', 'ERR_MISMATCH 1 true']);
});

test("another realm's array classes work, and a look-alike does not", async () => {
  const body = `const { runInNewContext } = await import('node:vm');
    const Foreign = runInNewContext('Float32Array');
    await world.send(world.alloc(Foreign, 4).fill(3), { to: 0 });
    const { data } = await world.recvNew(Foreign);
    assert(data instanceof Foreign && data[3] === 3);
    for (const type of [class Float32Array extends Foreign {}, Foreign.bind(), runInNewContext('Array')]) {
      assert.throws(() => world.alloc(type, 4), { code: 'ERR_INVALID_ARGUMENT' });
    }`;
  expect(await runScript(program(body))).toMatchObject(CLEAN);
});

test.each(['esm', 'cjs'])('a bundle in %s is told to leave the package out, and then works', async (format) => {
  const directory = mkdtempSync(join(tmpdir(), 'prereg-bundle-'));
  onTestFinished(() => rmSync(directory, { recursive: true }));
  mkdirSync(join(directory, 'node_modules'));
  symlinkSync(ROOT, join(directory, 'node_modules/rdma-prereg'));
  const contents = `import { init } from 'rdma-prereg/mpi';
    init().then((world) => console.log(world.size), ({ code, message }) => console.log(code, message));`;
  async function outputOfBundle(external) {
    const outfile = join(directory, `${external.length}.${format === 'esm' ? 'mjs' : 'cjs'}`);
    const stdin = { contents, resolveDir: directory };
    buildSync({ stdin, outfile, format, external, bundle: true, platform: 'node', logLevel: 'error' });
    return (await runScript(`await import(${JSON.stringify(outfile)});`)).stdout;
  }
  expect(await outputOfBundle([])).toMatch(/^ERR_NO_ADDON .*--external:rdma-prereg/);
  expect(await outputOfBundle(['rdma-prereg'])).toBe('1\n');
});

test.each(['bun', 'deno'])('%s is refused before any addon is loaded', async (runtime) => {
  const { stdout } = await runScript(`import { init } from 'rdma-prereg/mpi';
    process.versions.${runtime} = '1';
    await init().catch(({ code, message }) => console.log(code, message));`);
  expect(stdout).toMatch(new RegExp(`^ERR_NO_ADDON .*Node only, and this is ${runtime}`));
});
