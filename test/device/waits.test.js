import { execFileSync } from 'node:child_process';
import { getEventListeners } from 'node:events';
import { closeSync, constants, openSync, readdirSync, readlinkSync, readSync, writeSync } from 'node:fs';
import { setTimeout as delay } from 'node:timers/promises';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { Device } from '../../dist/verbs/device.js';
import { bootRig, LWK_PRELUDE, openFifo, until } from '../support/lwk.js';
import { runScript } from '../support/process.js';
import { connectedPair, expectBytes, expectUntouched, fill, openRig, outcomes, pattern } from '../support/verbs.js';
import { openRanks } from '../support/verbs-transport.js';

const SOON = { timeoutMs: 20 };
const failureOf = (promise) => promise.then(expect.unreachable, (error) => error);

describe('a queue pair', () => {
  test('answers a ping without keys, and says how it ended', async () => {
    const { device, a, b } = openRig({ pool: { remoteAccess: 'none' } });
    const { signal } = new AbortController();
    await a.ping({ signal, timeoutMs: 60_000 });
    expect(getEventListeners(signal, 'abort')).toEqual([]);
    // Soft-RoCE raises no event for a refused access, so only a pending operation can tell that end.
    const flushed = failureOf(b.recv(Buffer.alloc(1)));
    const error = await failureOf(a.write(pattern(8), { rkey: 1, remoteAddress: 8, length: 8 }));
    a.close();
    expect(await a.closed).toBe(error);
    expect(await b.closed).toBe(await flushed);
    const others = connectedPair(device);
    others.a.close();
    device.close();
    expect(await Promise.all([others.a.closed, others.b.closed])).toEqual([undefined, undefined]);
  });

  test('withdraws what was not posted, and goes on', async () => {
    const { device, pool, a, b } = openRig({ sendDepth: 1, recvDepth: 1 });
    const target = pool.alloc(8);
    const remote = pool.register(target);
    const first = a.send(pattern(3));
    const withdrawn = [
      a.write(pattern(8), remote, SOON),
      a.read(Buffer.alloc(8), remote, SOON),
      a.fetchAdd(remote, 1, SOON),
      a.compareSwap(remote, 0, 1, SOON),
      a.send(pattern(4), SOON),
      a.ping(SOON),
      device.createQueuePair().recv(target, SOON),
    ];
    const last = a.send(pattern(5));
    expect(await outcomes(...withdrawn)).toEqual(withdrawn.map(() => 'ERR_TIMEOUT'));
    await expect(withdrawn[0]).rejects.toThrow(
      /send of 3 bytes \(posted\), RDMA write of 8 bytes \(not posted\).*4 more/,
    );
    expect(await outcomes(a.ping({ signal: AbortSignal.abort() }), a.ping({ timeoutMs: -1 }))).toEqual([
      'ERR_ABORTED',
      'ERR_INVALID_ARGUMENT',
    ]);
    const [one, two] = await Promise.all([b.recv(Buffer.alloc(8)), b.recv(Buffer.alloc(8)), first, last]);
    expect([one, two]).toEqual([3, 5]);
    expectUntouched([target]);
    pool.free(target);
    expect(pool.stats().pendingFrees).toBe(0);
  });

  test('ends when a posted operation is given up, and no byte lands afterwards', async () => {
    const { pool, a, b } = openRig();
    const controller = new AbortController();
    const buffers = [pool.alloc(64), pool.alloc(64), pool.alloc(64)];
    const receives = buffers.map((buffer, i) => b.recv(buffer, i === 0 ? {} : { signal: controller.signal }));
    controller.abort('enough');
    expect(await outcomes(...receives)).toEqual(['ERR_QUEUE_PAIR_FAILED', 'ERR_ABORTED', 'ERR_ABORTED']);
    expect(await b.closed).toMatchObject({ code: 'ERR_ABORTED', cause: 'enough' });
    expect(await outcomes(a.send(pattern(64), { timeoutMs: 200 }))).toEqual(['ERR_TIMEOUT']);
    expect((await a.closed).code).toBe('ERR_TIMEOUT');
    expectUntouched(buffers);
  });

  test('keeps an operation that finished before its abort', async () => {
    const { pool, a } = openRig();
    const target = pool.alloc(8);
    const controller = new AbortController();
    const written = a.write(pattern(8), pool.register(target), { signal: controller.signal });
    Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 500);
    controller.abort();
    expect(await outcomes(written, a.ping())).toEqual(['ok', 'ok']);
  });
});

describe("the device's events", () => {
  // Soft-RoCE itself fails queue pairs when their interface goes down.
  test('a port that goes down is noticed, what waits on it rejects, and the device works again afterwards', async () => {
    const { device, b } = openRig();
    const setLink = (state) => execFileSync('/run/guest/busybox', ['ip', 'link', 'set', 'roce0', state]);
    onTestFinished(() => setLink('up'));
    const handle = vi.spyOn(Device.contextOf(device), 'handle');
    const saw = (wanted) => until(() => handle.mock.calls.some(([{ text }]) => text === wanted));
    const received = failureOf(b.recv(Buffer.alloc(8)));
    await delay(200);
    setLink('down');
    await saw('port error');
    expect((await received).code).toMatch(/^ERR_(QUEUE_PAIR_FAILED|PEER_UNREACHABLE)$/);
    setLink('up');
    await saw('port active');
    await delay(500);
    await connectedPair(device).a.ping();
  });

  // Soft-RoCE cannot be made to raise these, so they are handed to the context.
  test('a broken queue fails its owner alone, and a fatal error everything', async () => {
    const [rank] = openRanks(1);
    onTestFinished(() => rank.close());
    const context = Device.contextOf(rank.device);
    const broken = rank.device.createQueuePair();
    const queue = [...context.channel.consumers.keys()].at(-1);
    const { a } = connectedPair(rank.device);
    context.handle({ type: 0, text: 'CQ error', subject: queue });
    expect((await broken.closed).message).toContain('CQ error');
    expect(context.users.has(rank.transport.deviceUser)).toBe(true);
    const received = failureOf(rank.recv(0, Buffer.alloc(8)));
    context.handle({ type: 14, text: 'SRQ error', subject: 0 });
    expect((await received).message).toContain('SRQ error');
    await a.ping();
    context.handle({ type: 8, text: 'fatal', subject: 0 });
    expect([(await a.closed).code, context.closed]).toEqual(['ERR_QUEUE_PAIR_FAILED', true]);
  });
});

describe("an LWK's file call", () => {
  test('that is given up leaves its buffer alone, and is withdrawn if it still waited', async () => {
    const rig = await bootRig();
    const { lwk } = rig;
    const { ours, fd } = await openFifo(rig);
    const buffers = Array.from({ length: 5 }, () => lwk.alloc(4));
    const reads = buffers.map((buffer) => failureOf(lwk.read(fd, buffer, SOON)));
    const errors = await Promise.all(reads);
    expect(errors.map(({ code }) => code)).toEqual(errors.map(() => 'ERR_TIMEOUT'));
    expect(errors[0].message).toMatch(/read of 4 bytes on descriptor \d+.*cannot be recalled/);
    expect(errors[4].message).toContain('had not reached the proxy');

    // Four were at the proxy, and take 16 bytes.
    writeSync(ours, pattern(20));
    const rest = lwk.alloc(8);
    await until(() => lwk.stats().usedBytes === 6 * 4096);
    expect(await lwk.read(fd, rest, { timeoutMs: 60_000 })).toBe(4);
    expectBytes(rest.subarray(0, 4), pattern(20).subarray(16));
    expectUntouched(buffers);

    const blocking = buffers.slice(1).map((buffer) => lwk.read(fd, buffer));
    expect(await outcomes(lwk.write(fd, fill(rest), SOON), lwk.closeFile(fd, SOON))).toEqual([
      'ERR_TIMEOUT',
      'ERR_TIMEOUT',
    ]);
    writeSync(ours, pattern(17));
    await Promise.all(blocking);
    expect(readSync(ours, Buffer.alloc(64))).toBe(1);
  });

  test('that opens a file after it was given up closes it again', async () => {
    const { lwk, path } = await bootRig();
    execFileSync('mkfifo', [path]);
    const before = lwk.stats().offloads;
    expect(await outcomes(lwk.open(path, 'r', undefined, { timeoutMs: 200 }))).toEqual(['ERR_TIMEOUT']);
    closeSync(openSync(path, constants.O_WRONLY));
    await until(() => lwk.stats().offloads === before + 2);
    await lwk.closeFile(await lwk.open('/dev/null'));
    const directory = `/proc/${lwk.proxyPid}/fd`;
    expect(readdirSync(directory).map((fd) => readlinkSync(`${directory}/${fd}`))).not.toContain(path);
  });
});

test('neither `closed` nor a call that was given up keeps Node alive, and workers never share a grant address', async () => {
  const { path } = await bootRig();
  execFileSync('mkfifo', [path]);
  const granting = `${LWK_PRELUDE}
    const pool = createPool({ device, size: 4096 });
    console.log(pool.grant(pool.alloc(8)).remote.remoteAddress);`;
  // The worker is the first to load the addon, and has ended before the main thread does.
  const { status, stdout, stderr } = await runScript(`
    import { once } from 'node:events';
    import { Worker } from 'node:worker_threads';
    const source = ${JSON.stringify(`data:text/javascript,${encodeURIComponent(granting)}`)};
    await once(new Worker(new URL(source), { execArgv: [] }), 'exit');
    await import(source);
    const { openDevice } = await import('rdma-prereg');
    const { bootLwk } = await import('rdma-prereg/lwk');
    openDevice().createQueuePair().closed.then(() => console.log('closed'));
    const lwk = await bootLwk({ size: '1MiB' });
    const fd = await lwk.open(${JSON.stringify(path)}, 'r+');
    await lwk.read(fd, lwk.alloc(8), { timeoutMs: 20 }).catch((error) => console.log(error.code));`);
  expect({ status, stderr }).toEqual({ status: 0, stderr: '' });
  const [first, second, ...rest] = stdout.trim().split('\n');
  expect(Math.abs(first - second)).toBe(2 * 2 ** 20);
  expect(rest).toEqual(['ERR_TIMEOUT']);
});
