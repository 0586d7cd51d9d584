import { once } from 'node:events';
import { readdirSync, readFileSync } from 'node:fs';
import { setTimeout as delay } from 'node:timers/promises';
import { Worker } from 'node:worker_threads';
import { describe, expect, test } from 'vitest';
import { openDevice } from '../../dist/index.js';
import { runScript } from '../support/process.js';
import { expectBytes, expectPoolWorks, KiB, MiB, NIC, openRig, PRELUDE, pattern } from '../support/verbs.js';

/** Runs a module that must end by itself, and returns what it printed. */
async function outputOf(source, options) {
  const { status, stdout, stderr } = await runScript(PRELUDE + source, options);
  expect({ status, stderr }).toEqual({ status: 0, stderr: '' });
  return stdout.trim();
}

function startWorker(source, workerData) {
  const module = `import { parentPort, workerData } from 'node:worker_threads'; ${PRELUDE} ${source}`;
  return new Worker(new URL(`data:text/javascript,${encodeURIComponent(module)}`), { workerData });
}

/** Leaves transfers under way, and receives waiting, on every path. */
const BUSY = `
  const pool = createPool({ device, size: '2MiB', remoteAccess: 'read-write' });
  const { a, b } = pair();
  const remote = pool.register(pool.alloc('512KiB'));
  for (const buffer of [pool.alloc(1000), Buffer.alloc(1000), Buffer.alloc(100_000)]) b.recv(buffer);
  for (const allocate of [() => pool.alloc('512KiB'), () => Buffer.alloc(500_000)]) {
    (async () => {
      const [sink, source] = [allocate(), allocate()];
      for (let i = 0; i < 1000; i++) await Promise.all([a.read(sink, remote), a.write(source, remote)]);
    })();
  }
  await a.write(Buffer.alloc(1), remote);
`;

describe('the process', () => {
  test('lives while an operation waits, and ends with everything still open', async () => {
    const output = await outputOf(`
      const pool = createPool({ device, size: '1MiB' });
      const { a, b } = pair();
      setTimeout(() => a.send(Buffer.alloc(100_000)), 300).unref();
      console.log(await b.recv(pool.alloc(100_000)));
      const closing = pair().a;
      setTimeout(() => closing.close(), 100).unref();
      console.log(await closing.recv(Buffer.alloc(1000)).catch((error) => error.code));
    `);
    expect(output).toBe('100000\nERR_CLOSED');
  });

  test('sleeps while an operation waits', async () => {
    const { a, b } = openRig();
    const received = b.recv(Buffer.alloc(8));
    await delay(100);
    const before = performance.eventLoopUtilization();
    await delay(500);
    // Spinning gives 1, however slow the machine.
    expect(performance.eventLoopUtilization(before).utilization).toBeLessThan(0.5);
    await Promise.all([received, a.send(pattern(8))]);
  });

  test('runs its timers during a stream of transfers', async () => {
    const { a, pool } = openRig();
    const [buffer, remote] = [pool.alloc(8), pool.register(pool.alloc(8))];
    let fired = false;
    setTimeout(() => (fired = true), 20);
    for (let i = 0; i < 20_000 && !fired; i++) await a.write(buffer, remote);
    expect(fired).toBe(true);
  });

  test('can exit during transfers', async () => {
    expect(await outputOf(`${BUSY} console.log('busy'); process.exit(0);`)).toBe('busy');
  });

  test('gets its descriptors and pinned pages back from a closed device', async () => {
    openDevice().close();
    const before = heldResources();
    const { a, b, device } = openRig();
    await Promise.all([a.send(pattern(1000)), b.recv(Buffer.alloc(100_000))]);
    expect(heldResources()).not.toEqual(before);
    device.close();
    expect(heldResources()).toEqual(before);
  });
});

function heldResources() {
  return {
    descriptors: readdirSync('/proc/self/fd').length,
    pinned: /VmPin:\s*(.*)/.exec(readFileSync('/proc/self/status', 'utf8'))[1],
  };
}

describe('a worker', () => {
  test('is a peer of the main thread, and ends by itself', async () => {
    const { device, pool } = openRig();
    const qp = device.createQueuePair();
    const worker = startWorker(
      `const qp = device.createQueuePair();
       qp.connect(workerData);
       parentPort.postMessage(qp.address);
       const buffer = createPool({ device, size: '1MiB' }).alloc(50_000);
       await qp.recv(buffer);
       await qp.send(buffer.reverse());`,
      qp.address,
    );
    const exited = once(worker, 'exit');
    qp.connect((await once(worker, 'message'))[0]);
    const reply = pool.alloc(50_000);
    await Promise.all([qp.recv(reply), qp.send(pattern(50_000))]);
    expectBytes(reply, pattern(50_000).reverse());
    expect(await exited).toEqual([0]);
  });

  test.each([
    ['during transfers', BUSY],
    ['asleep', 'pair().a.recv(Buffer.alloc(100_000)); await new Promise((resolve) => setTimeout(resolve, 50));'],
  ])('can be terminated %s, and leaves nothing pinned', async (_, source) => {
    const rig = openRig();
    const { pinned } = heldResources();
    const worker = startWorker(`${source} parentPort.postMessage('ready');`);
    await once(worker, 'message');
    await worker.terminate();
    expect(heldResources().pinned).toBe(pinned);
    await expectPoolWorks(rig);
  });
});

describe('an ordinary user', () => {
  // The capability only lets that user read a checkout in a private directory.
  const asNobody = ['setpriv', '--reuid=65534', '--regid=65534', '--clear-groups'];
  const mayRead = ['--inh-caps=+dac_read_search', '--ambient-caps=+dac_read_search'];

  // Soft-RoCE does not charge its queues to memlock, so here they must simply work. On mlx5 they must fit too.
  const depth = NIC ? 4 : 1024;
  test.each([
    ['64 KiB', 64 * KiB],
    ['8 MiB', 8 * MiB],
  ])('with a memlock of %s is told the limit, the need and the remedy', async (text, limit) => {
    const output = await outputOf(
      `const { a, b } = pair({ sendDepth: ${depth}, recvDepth: ${depth} });
       const large = Buffer.alloc(16 << 20);
       const pool = createPool({ device, size: '16KiB', maxSize: '64MiB' });
       const refusals = [];
       for (const call of [
         () => createPool({ device, size: '16MiB' }),
         () => pool.alloc('16MiB'),
         () => device.registerMemory(large),
         () => a.send(large),
       ]) {
         try {
           await call();
         } catch ({ code, message }) {
           refusals.push({ code, message });
         }
       }
       // Each fits under the limit alone, so finished ones must make way.
       const received = [];
       for (const length of [100, 1000, ...Array(4).fill(${limit} / 8)]) {
         received.push((await Promise.all([b.recv(Buffer.alloc(length)), a.send(Buffer.alloc(length))]))[0]);
       }
       received.push((await Promise.all([b.recv(pool.alloc(4000)), a.send(pool.alloc(4000))]))[0]);
       console.log(JSON.stringify({ refusals, received }));`,
      { prefix: ['prlimit', `--memlock=${limit}`, ...asNobody, ...mayRead] },
    );
    const { refusals, received } = JSON.parse(output);
    expect(refusals.map(({ code }) => code)).toEqual(Array(4).fill('ERR_MEMLOCK'));
    for (const { message } of refusals) {
      expect(message).toContain(text);
      expect(message).toMatch(/16 MiB|16388 KiB/);
      expect(message).toContain('ulimit -l');
    }
    expect(received).toEqual([100, 1000, ...Array(4).fill(limit / 8), 4000]);
  });

  test("is not refused memlock that another device's lazy queue holds", async () => {
    const output = await outputOf(
      `const { a, b } = pair({ sendDepth: 4, recvDepth: 4 });
       const other = openDevice();
       const large = Buffer.alloc(3 << 20);
       let pending = 0;
       // A timer empties the queue too, and may get there first.
       for (let tries = 0; tries < 20 && pending === 0; tries++) {
         await Promise.all([b.recv(large), a.send(Buffer.alloc(8))]);
         pending = device.stats().pendingDeregistrations;
       }
       other.registerMemory(Buffer.alloc(6 << 20));
       console.log(pending > 0, device.stats().pendingDeregistrations);`,
      { prefix: ['prlimit', `--memlock=${8 * MiB}`, ...asNobody, ...mayRead] },
    );
    expect(output).toBe('true 0');
  });
});
