// What each NIC changes. The two profiles of mlx5 also run test/device, which scripts/test.sh arranges.
import { copyFileSync, mkdtempSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { describe, expect, onTestFinished, test } from 'vitest';
import { SCENARIOS } from '../support/message-scenarios.js';
import { ROOT, runScript } from '../support/process.js';
import { runRanks, startRanks } from '../support/ranks.js';
import { BUILT, underNic } from '../support/strict-nic.js';
import { PRELUDE } from '../support/verbs.js';

const urlOf = (path) => JSON.stringify(new URL(path, import.meta.url));
const JOIN = `import { init } from 'rdma-prereg/mpi'; const world = await init(); const { rank } = world;`;
const TRANSPORT = `import { openRanks } from ${urlOf('../support/verbs-transport.js')};`;

async function outputOf(running) {
  const { status, stdout, stderr } = await running;
  expect({ status, stderr }).toEqual({ status: 0, stderr: '' });
  return stdout;
}

test('e810: messages do what they must without a shared receive queue, and never find a receiver unready', async () => {
  const source = `import { runScenarios } from ${urlOf('../support/message-scenarios.js')}; ${JOIN} await runScenarios(world);`;
  const passed = Object.keys(SCENARIOS).map((name) => `passed: ${name}\n`);
  expect(await outputOf(runRanks(3, source, underNic('e810', 'no-rnr')))).toBe(passed.join(''));
});

test("mlx4: a grant's address equals its pointer modulo 2 GiB, and is never repeated", async () => {
  const source = `${PRELUDE}
    import { bootLwk } from 'rdma-prereg/lwk';
    const { a } = pair();
    const addresses = new Set();
    for (const pool of [createPool({ device, size: '4MiB' }), await bootLwk({ device, size: '4MiB' })]) {
      const part = pool.alloc('3MiB').subarray(2_500_000, 2_500_200);
      for (const value of [1, 2]) {
        const { remote } = pool.grant(part, { remoteAccess: 'read-write' });
        await a.write(Buffer.alloc(200, value), remote);
        addresses.add(remote.remoteAddress);
        console.log(part[199], addresses.size);
      }
    }`;
  expect(await outputOf(runScript(source, underNic('mlx4')))).toBe('1 1\n2 2\n1 3\n2 4\n');
});

test.each(['mlx4', 'e810', 'bnxt-old'])('%s: probes are answered, and messages and RMA arrive', async (profile) => {
  const source = `${TRANSPORT}
    import { setTimeout as sleep } from 'node:timers/promises';
    const [a, b] = openRanks(2);
    a.transport.probe(1);
    for (let i = 0; i < 100 && a.transport.lastHeard(1) < 0; i++) await sleep(50);
    console.log(a.transport.lastHeard(1) > 0);
    const pool = b.pool();
    for (const bytes of [8, 200, 5000, 300_000]) {
      const [source, target, window] = [Buffer.alloc(bytes, 'period of 13'), Buffer.alloc(bytes), pool.alloc(bytes)];
      await Promise.all([a.send(1, source), b.recv(0, target)]);
      await a.post(1, source, { kind: 'put', ...pool.grant(window, { remoteAccess: 'read-write' }).remote });
      console.log(target.equals(source) && window.equals(source));
    }`;
  expect(await outputOf(runScript(source, underNic(profile)))).toBe('true\n'.repeat(5));
});

describe('mlx5', () => {
  test('ranks share the fast ports of one fabric, and make a window though datagrams are lost and verbs are slow', async () => {
    const source = `${JOIN}
      const window = await world.createWindow(world.alloc(BigInt64Array, 1));
      await window.fetchAdd(1, { rank: 0 });
      await window.fence();
      console.log(rank, (await world.profileOf(rank)).port, await window.fetchAdd(0, { rank: 0 }));
      await window.fence();`;
    const stdout = await outputOf(runRanks(3, source, underNic('mlx5-ib', 'datagram-loss slow-control')));
    expect(stdout.trim().split('\n').sort()).toEqual(['0 mlx5_2:1 3n', '1 mlx5_3:1 3n', '2 mlx5_2:1 3n']);
  });

  test("a site's settings reach the verbs of a program that sets nothing, as does relaxed ordering", async () => {
    const source = `
      import { verbs } from ${urlOf('../../dist/verbs/addon.js')};
      const { QueuePair, MemoryRegion } = verbs();
      const seen = { relaxed: 0 };
      verbs().QueuePair = class extends QueuePair {
        connect({ route: { serviceLevel, grh }, timeout }) {
          Object.assign(seen, { serviceLevel, trafficClass: grh.trafficClass, gidIndex: grh.gidIndex, timeout });
          super.connect(arguments[0]);
        }
      };
      verbs().MemoryRegion = class extends MemoryRegion {
        constructor(context, access, ...rest) {
          super(context, access, ...rest);
          if (access & (1 << 20)) seen.relaxed++;
        }
      };
      if (process.env.PMI_RANK === '1') process.env.PREREG_RELAXED_ORDERING = '0';
      ${JOIN}
      await world.barrier();
      console.log(JSON.stringify({ rank, ...seen, huge: world.pool.regions[0].hugePages }));`;
    const env = {
      PREREG_TRAFFIC_CLASS: '106',
      PREREG_SERVICE_LEVEL: '3',
      PREREG_SUBNET: '198.51.100.0/24',
      PREREG_FAILURE_TIMEOUT: '30s',
    };
    const lines = (await outputOf(runRanks(2, source, underNic('mlx5-roce', '', env)))).trim().split('\n').sort();
    const common = { serviceLevel: 3, trafficClass: 106, gidIndex: 7, timeout: 20, huge: true };
    expect(lines.map((line) => JSON.parse(line))).toEqual(
      [1, 0].map((relaxed, rank) => ({ rank, relaxed, ...common })),
    );
  });

  test.each([
    [{ PREREG_PKEY: '0x8002' }, 'the partition: .*0x0002 for rank 1 on guest0 \\(mlx5_3:1\\).*PREREG_PKEY'],
    [{ PREREG_DEVICE: 'mlx5_0' }, 'the link layer: .*ethernet for rank 1 on guest0 \\(mlx5_0:1\\).*PREREG_DEVICE'],
  ])('%j on one rank is named at init', async (env, pattern) => {
    const source = `import { init } from 'rdma-prereg/mpi';
      if (process.env.PMI_RANK === '1') Object.assign(process.env, ${JSON.stringify(env)});
      await init().catch(({ code, message }) => console.log(code, message));`;
    const lines = (await outputOf(runRanks(2, source, underNic('mlx5-ib')))).trim().split('\n');
    expect(lines).toEqual(Array(2).fill(expect.stringMatching(new RegExp(`^ERR_MISMATCH .*${pattern}`))));
  });

  test.each([
    ['30s', 8000, 'alive'],
    ['2s', 4000, 'has not answered for 2 s'],
  ])('with a failure timeout of %s, an idle job after an outage of %i ms: %s', async (timeout, outageMs, outcome) => {
    const nic = underNic('mlx5-ib', '', { PREREG_FAILURE_TIMEOUT: timeout });
    const source = `${JOIN}
      import { once } from 'node:events';
      await world.barrier();
      if (rank === 0) {
        console.log('ready');
        await once(process.stdin.resume(), 'end');
      }
      console.log(await world.barrier().then(() => 'alive', ({ message }) => message));`;
    const { child, output, ended } = startRanks(2, source, { ...nic, input: null });
    await expect.poll(() => output.stdout, { timeout: 100_000 }).toBe('ready\n');
    nic.setFaults('port-down');
    await sleep(outageMs);
    nic.setFaults('');
    child.stdin.end();
    expect(await outputOf(ended)).toContain(outcome);
  });

  test('a new LID ends a wait, and a fatal error closes the device', async () => {
    const source = `${PRELUDE}
      import { writeFileSync } from 'node:fs';
      for (const fault of ['new-lid', 'fatal']) {
        const received = pair().a.recv(Buffer.alloc(8));
        writeFileSync(process.env.STRICT_NIC_FAULTS, fault);
        await received.catch(({ message }) => console.log(message));
      }
      try { pair(); } catch ({ code }) { console.log(code); }`;
    const stdout = await outputOf(runScript(source, underNic('mlx5-ib', '', { PREREG_FAILURE_TIMEOUT: '2s' })));
    expect(stdout).toMatch(/^.*has lost its LID.*\n.*catastrophic.*\nERR_CLOSED\n$/);
  });

  test("the deepest queue that is allowed can be made, and a worker's own environment does not mislead it", async () => {
    const worker = `${PRELUDE}
      import { bootLwk } from ${urlOf('../../dist/lwk/index.js')};
      process.env.MLX5_SCATTER_TO_CQE = '0';
      const lwk = await bootLwk({ device, size: '1MiB', remoteAccess: 'read' });
      const [source, target] = [lwk.alloc(8).fill(7), lwk.alloc(8)];
      await pair().a.read(target, lwk.register(source));
      console.log(target[7]);`;
    const source = `import { Worker } from 'node:worker_threads';
      import { openDevice } from 'rdma-prereg';
      const device = openDevice();
      device.createQueuePair({ sendDepth: 8192, recvDepth: 16_000 }).close();
      try { device.createQueuePair({ sendDepth: 8193 }); } catch ({ code }) { console.log(code); }
      new Worker(new URL(${JSON.stringify(`data:text/javascript,${encodeURIComponent(worker)}`)}), { execArgv: [] });`;
    expect(await outputOf(runScript(source, underNic('mlx5-roce')))).toBe('ERR_INVALID_ARGUMENT\n7\n');
  });
});

test("a Node whose V8 has renamed GetBackingStore registers views, and one without it still has the pool's transfers", async () => {
  // The addon cannot be kept from finding the old name, so a copy of it looks for another.
  const directory = mkdtempSync(join(tmpdir(), 'prereg-addons-'));
  onTestFinished(() => rmSync(directory, { recursive: true }));
  copyFileSync(join(ROOT, 'build/Release/prereg_core.node'), join(directory, 'prereg_core.node'));
  const addon = readFileSync(join(ROOT, 'build/Release/prereg_verbs.node'));
  addon.write('X', addon.indexOf('_ZN2v811ArrayBuffer15GetBackingStoreEv'));
  writeFileSync(join(directory, 'prereg_verbs.node'), addon);
  const source = `${TRANSPORT}
    const [a, b] = openRanks(2);
    const target = b.pool().alloc(50_000);
    await Promise.all([a.send(1, a.pool().alloc(50_000).fill(7)), b.recv(0, target)]);
    try { console.log(target[49_999], a.device.registerMemory(Buffer.alloc(9)).length); }
    catch ({ message }) { console.log(target[49_999], message); }`;
  const run = (env) => outputOf(runScript(source, { env: { PREREG_ADDON_DIR: directory, ...env } }));
  expect(await run({ LD_PRELOAD: join(BUILT, 'renamed-v8.so') })).toBe('7 9\n');
  expect(await run({})).toMatch(/^7 .*Node is newer than rdma-prereg/);
});
